/** What the adapters share: text that every API accepts, and the translation of failures. */
import type { z } from 'zod';
import { StreamError } from '../../core/errors.js';
import type { ModelReply } from '../../protocol/model.js';
import { MAX_OUTPUT_TOKENS } from '../budgets.js';
import { CallFailure, type FailureKind } from './provider.js';

/** APIs refuse blank text and empty turns. */
export const EMPTY_TEXT = '(empty)';

/** Capping an output can leave half a surrogate pair, which APIs refuse as invalid JSON. */
export function sendable(text: string): string {
  return text.trim() ? text.replace(/\p{Surrogate}/gu, '\ufffd') : EMPTY_TEXT;
}

export function outputLimit(asked: number | undefined, max: number): number {
  return Math.max(1, Math.min(Math.floor(asked ?? MAX_OUTPUT_TOKENS), max));
}

/**
 * Checks a reply in the provider's own format before it is sent back. A sandbox held it, and may have changed
 * it.
 */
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

export function kindOfStatus(status: number, message: string): FailureKind {
  // llama.cpp answers so until it has read the weights, which can take minutes.
  if (status === 503 && /loading model/i.test(message)) return 'loading';
  if (status === 401 || status === 403) return 'key';
  if (status === 402) return 'billing';
  if (status === 404) return 'unknown_model';
  if (status === 429) return 'rate_limit';
  if (status === 529) return 'overloaded';
  return status === 408 || status === 409 || status >= 500 ? 'server' : 'rejected';
}

/** `Retry-After` holds seconds or a date. */
export function retryAfterMs(headers: Headers | undefined): number | undefined {
  const value = headers?.get('retry-after') ?? '';
  return [
    Number.parseFloat(headers?.get('retry-after-ms') ?? ''),
    Number.parseFloat(value) * 1000,
    Date.parse(value) - Date.now(),
  ].find((delay) => delay >= 0);
}

export function connectionFailure(error: unknown): CallFailure {
  const cause = rootCause(error);
  const isSilent = /^(Headers Timeout Error|Body Timeout Error|Request( to \S+)? timed out)/.test(cause);
  return new CallFailure(
    'network',
    isSilent ? 'the server was silent for too long' : `the connection failed (${cause})`,
  );
}

function rootCause(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  if (error.cause instanceof Error) return rootCause(error.cause);
  return error.message || ((error as NodeJS.ErrnoException).code ?? error.name);
}
