import type { z } from 'zod';
import { StreamError } from '../../errors.js';
import { MOST_OUTPUT_TOKENS } from '../budget/spending.js';

/** APIs refuse blank text and empty turns. */
export const NOTHING = '(empty)';

/** Capping an output can leave half a surrogate pair, which APIs refuse as invalid JSON. */
export function sendable(text: string): string {
  return text.trim() ? text.replace(/\p{Surrogate}/gu, '\ufffd') : NOTHING;
}

export function outputLimit(asked: number | undefined, most: number): number {
  return Math.max(1, Math.min(Math.floor(asked ?? MOST_OUTPUT_TOKENS), most));
}

/** Checks a provider's own form of a reply, which has been through a container. */
export function parseNative<T>(schema: z.ZodType<T>, content: unknown): T {
  const parsed = schema.safeParse(content);
  if (parsed.success) return parsed.data;
  throw new StreamError(
    'environment',
    'The sandbox sent a model reply that holds more than text, thinking and tool calls. It was not passed on.',
  );
}
