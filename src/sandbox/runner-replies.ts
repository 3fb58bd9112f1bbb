import * as z from 'zod';
import { LIMITS } from '../limits.js';
import { MAX_FAILED_LINES } from '../protocol/runner-calls.js';

/** The shapes of the runner's replies. A container may send anything, so nothing is used unparsed. */

const pathSchema = z.string().min(1).max(LIMITS.pathBytes);

export const faultsSchema = z.array(z.string().max(LIMITS.pathBytes + 100)).max(20);

export const execReplySchema = z.object({
  exitCode: z.int().min(0).max(255),
  signal: z
    .string()
    .regex(/^SIG[A-Z0-9]{1,10}$/)
    .optional(),
  timedOut: z.boolean(),
  limit: z.enum(['memory', 'pids', 'disk']).optional(),
  durationMs: z.number().nonnegative(),
  stdoutBytes: z.int().nonnegative(),
  failedLines: z
    .array(z.object({ line: z.string().max(1000), exitCode: z.int() }))
    .max(MAX_FAILED_LINES)
    .optional(),
  refused: z.array(z.string()).max(100).optional(),
});

const fileEntrySchema = z.object({
  type: z.enum(['file', 'executable', 'symlink']),
  size: z.int().nonnegative(),
  hash: z.string().regex(/^[0-9a-f]{64}$/),
});

export const changesSchema = z.object({
  written: z.array(z.tuple([pathSchema, fileEntrySchema])),
  deleted: z.array(pathSchema),
  special: z.array(pathSchema),
  tooMany: z.boolean().optional(),
});

export const discardedSchema = z.array(pathSchema).max(LIMITS.discardedPathsListed);
