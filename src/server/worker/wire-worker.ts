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
  checkpoint: checkpointSchema.optional(),
  result: jobResultSchema.optional(),
});

/** A worker whose disk is full gives the job back. Without `claim`, it has not started on it. */
export const handBackSchema = z.object({ claim: z.int().optional(), message: z.string().max(8000) });
