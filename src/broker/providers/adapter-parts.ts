import type { z } from 'zod';
import { StreamError } from '../../core/errors.js';
import type { ModelReply, ToolResult } from '../../protocol/model.js';
import { MAX_OUTPUT_TOKENS } from '../budgets.js';

/** APIs refuse blank text and empty turns. */
export const EMPTY_TEXT = '(empty)';

/** Capping an output can leave half a surrogate pair, which APIs refuse as invalid JSON. */
export function sendable(text: string): string {
  return text.trim() ? text.replace(/\p{Surrogate}/gu, '\ufffd') : EMPTY_TEXT;
}

export function outputLimit(asked: number | undefined, most: number): number {
  return Math.max(1, Math.min(Math.floor(asked ?? MAX_OUTPUT_TOKENS), most));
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

/** Stands for a request that the API refused as too long. */
export function contextFullReply(): ModelReply {
  return {
    message: { role: 'assistant', text: '', toolCalls: [] },
    stop: 'context_full',
    usage: { input: 0, output: 0, cacheRead: 0, cacheWrite: 0 },
  };
}

/** Arguments that are not JSON stay text, so the tool refuses them and the model can try again. */
export function parseArguments(text: string): unknown {
  try {
    return JSON.parse(text.trim() || '{}');
  } catch {
    return text;
  }
}

/** Servers refuse a history whose arguments are not an object. */
export function argumentsText(input: unknown): string {
  return JSON.stringify(typeof input === 'object' && input !== null && !Array.isArray(input) ? input : {});
}

/** These APIs have no flag for a failed call. */
export function resultText({ output, isError }: ToolResult): string {
  return `${isError ? 'Error: ' : ''}${sendable(output)}`;
}
