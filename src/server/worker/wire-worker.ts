/** What a worker and its server say to each other about one job. */
import * as z from 'zod';
import { attemptEventSchema } from '../../core/event-schema.js';
import { checkpointSchema } from '../../remote/wire-attempt.js';
import { executeSchema, jobResultSchema } from '../../remote/wire-job.js';

export const assignmentSchema = z.object({
  claim: z.int(),
  tenant: z.string().regex(/^[0-9a-f]+$/),
  // Without the checks of `executeSchema`, since a stored request has both its prompt and the attempt made from it.
  request: z.object(executeSchema.shape),
  /** The policy's patterns. Only the worker knows which model a stream that names none gets. */
  models: z.array(z.string()),
  /** The policy's rules for the worker's registry logins. An older server sends none, and so grants none. */
  logins: z.array(z.string()).optional(),
  checkpoint: checkpointSchema.optional(),
});
export type Assignment = z.output<typeof assignmentSchema>;

export const reportSchema = z.object({
  claim: z.int(),
  batch: z.int(),
  events: z.array(attemptEventSchema),
  // It is stored as it was sent, with any keys that this version does not know, since later deltas build on it.
  checkpoint: z
    .unknown()
    .refine((sent) => checkpointSchema.safeParse(sent).success, 'Not a checkpoint')
    .optional(),
  /** In place of `checkpoint`: how it differs from the one of the batch `since`. */
  checkpointDelta: z.object({ since: z.int(), delta: z.record(z.string(), z.unknown()) }).optional(),
  result: jobResultSchema.optional(),
});
export type Report = z.output<typeof reportSchema>;

/** Names the batch whose checkpoint the server can add a delta to. An older server names none, and so gets no delta. */
export const receiptSchema = z.object({ checkpointBatch: z.int().optional() });

/** A worker whose disk is full gives the job back. Without `claim`, it has not started on it. */
export const handBackSchema = z.object({ claim: z.int().optional(), message: z.string().max(8000) });
