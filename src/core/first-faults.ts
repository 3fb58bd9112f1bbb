import * as z from 'zod';
// Through `z.core`, the bundle would take in every one of zod's translations.
import { util } from 'zod/v4/core';

interface FaultOptions {
  maxFaults?: number;
  /** Goes on past a list's first bad item, and puts the bad value in each fault. */
  isThorough?: boolean;
}

/**
 * As `safeParse`, for input that may hold a million faults. zod needs about a kilobyte to word each one, so this stops
 * at a list's first bad item where it can, and words only the first few faults.
 */
export function parseOrFaults<Output>(
  schema: z.ZodType<Output>,
  value: unknown,
  { maxFaults = 10, isThorough = false }: FaultOptions = {},
): { data: Output; faults?: undefined } | { data?: undefined; faults: z.core.$ZodIssue[] } {
  const context = { async: false, abortEarly: !isThorough, reportInput: isThorough };
  const result = schema._zod.run({ value, issues: [] }, context) as z.core.ParsePayload;
  if (result.issues.length === 0) return { data: result.value as Output };
  const first = result.issues.slice(0, maxFaults);
  return { faults: first.map((issue) => util.finalizeIssue(issue, context, z.config())) };
}
