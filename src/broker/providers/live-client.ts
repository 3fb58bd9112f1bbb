/** Calls a provider with what all of them need: retries, and errors that give a remedy and never show the key. */
import { setTimeout } from 'node:timers/promises';
import { EnvironmentError, ResumableError, StreamError } from '../../core/errors.js';
import { printableLine } from '../../core/text.js';
import type { ModelReply, TokenUsage } from '../../protocol/model.js';
import { cloudSecretsIn, modelKeysIn, Redactor } from '../redactor.js';
import { findAccess } from './access.js';
import { allowedSilenceMs } from './connection.js';
import {
  type Access,
  CallFailure,
  type FailureKind,
  type ModelClient,
  type Provider,
  type Send,
} from './provider.js';

const MAX_DETAIL_CHARS = 500;

const RETRY_POLICIES: Partial<Record<FailureKind, { retries: number; firstDelayMs: number }>> = {
  rate_limit: { retries: 5, firstDelayMs: 1000 },
  overloaded: { retries: 3, firstDelayMs: 5000 },
  server: { retries: 3, firstDelayMs: 2000 },
  loading: { retries: 8, firstDelayMs: 1000 },
  network: { retries: 3, firstDelayMs: 2000 },
};
const MAX_RETRY_AFTER_MS = 60_000;
/** Spreads out the retries of streams that failed together. */
const JITTER = 0.25;

/** Calls that waited together start this far apart, or they would hit the limit again at once. */
const STAGGER_MS = 250;

export type Sleep = (delayMs: number, signal: AbortSignal) => Promise<void>;

interface LiveOptions {
  provider: Provider;
  model: string;
  env: Record<string, string>;
  connect(access: Access): Promise<Send>;
  pause: SharedPause;
  sleep?: Sleep;
}

interface RetryOptions {
  signal: AbortSignal;
  onRetry(failure: CallFailure, delayMs: number): void;
  pause: SharedPause;
  sleep?: Sleep;
}

export function liveClient({ provider, model, env, connect, pause, sleep }: LiveOptions): ModelClient {
  const redactor = new Redactor([...modelKeysIn(env), ...cloudSecretsIn(provider, env)]);
  const detailOf = ({ message }: CallFailure): string =>
    printableLine(redactor.text(message).slice(0, MAX_DETAIL_CHARS)).replace(/\.$/, '');

  return {
    async complete(request, options) {
      const access = findAccess(provider, env);
      const send = await connect(access);
      let brokenTries = 0;
      const tryOnce = async (): Promise<ModelReply> => {
        let counted: TokenUsage | undefined;
        try {
          const silenceMs = allowedSilenceMs(provider, access.baseUrl, brokenTries);
          return await send(model, request, { ...options, silenceMs, onUsage: (usage) => (counted = usage) });
        } catch (error) {
          if (error instanceof CallFailure && error.kind === 'network') brokenTries++;
          if (counted) options.onUnfinished?.(counted);
          throw error;
        }
      };
      try {
        return await withRetries(tryOnce, {
          signal: options.signal,
          onRetry: (failure, delayMs) => options.onRetry?.({ reason: detailOf(failure), delayMs }),
          pause,
          sleep,
        });
      } catch (error) {
        throw error instanceof CallFailure
          ? explain(error.kind, detailOf(error), provider, model, access)
          : error;
      }
    },
  };
}

function explain(
  kind: FailureKind,
  detail: string,
  provider: Provider,
  model: string,
  access: Access,
): Error {
  const api = `${provider.name} at ${new URL(access.baseUrl).host}`;
  if (kind === 'key')
    return new EnvironmentError(
      `${api} refused the key: ${detail}. Check ${access.keyName} and what it may use.`,
    );
  if (kind === 'billing')
    return new EnvironmentError(
      `${api} refused to spend more: ${detail}. Check the account's credit and spend limit.`,
    );
  if (kind === 'unknown_model')
    return new EnvironmentError({
      code: 'model_choice',
      cause: `${api} does not know the model ${printableLine(model)}: ${detail}.`,
      remedy: `Check \`model\` in the manifest, and ${provider.baseUrlName} if it is set.`,
    });
  if (kind === 'rejected') return new StreamError('environment', `${api} rejected the request: ${detail}.`);
  const remedy =
    kind === 'network'
      ? `Check the network, HTTPS_PROXY and ${provider.baseUrlName}`
      : 'Run again later, or lower the concurrency';
  return new ResumableError('environment', `${api} still fails after every retry: ${detail}. ${remedy}.`);
}

/** Repeats a call while its failure may be temporary, then throws the last failure. An abort throws its reason. */
async function withRetries<T>(call: () => Promise<T>, options: RetryOptions): Promise<T> {
  const { signal, pause, sleep = (delayMs) => setTimeout(delayMs, undefined, { signal }) } = options;
  const retried = new Map<FailureKind, number>();
  const wait = (delayMs: number): Promise<void> =>
    sleep(delayMs, signal).catch((interruption: unknown) => {
      throw signal.aborted ? signal.reason : interruption;
    });
  let awaitedPause: number | undefined;
  for (;;) {
    // Another call can lengthen the pause during the wait.
    while (awaitedPause !== pause.endsAt) {
      awaitedPause = pause.endsAt;
      const queuedMs = pause.joinQueue();
      if (queuedMs > 0) await wait(queuedMs);
    }
    signal.throwIfAborted();
    try {
      return await call();
    } catch (error) {
      signal.throwIfAborted();
      if (!(error instanceof CallFailure)) throw error;
      const policy = RETRY_POLICIES[error.kind];
      const count = retried.get(error.kind) ?? 0;
      if (!policy || count >= policy.retries) throw error;
      retried.set(error.kind, count + 1);

      const backoff = policy.firstDelayMs * 2 ** count;
      const asked = Math.min(error.retryAfterMs ?? 0, MAX_RETRY_AFTER_MS);
      const delayMs = Math.round(Math.max(backoff, asked) + backoff * JITTER * Math.random());
      if (error.kind === 'rate_limit' && pause.extend(delayMs)) awaitedPause = pause.endsAt;
      options.onRetry(error, delayMs);
      await wait(delayMs);
    }
  }
}

/** A rate limit belongs to the key, so one call's 429 holds back every call to that provider. */
export class SharedPause {
  #endsAt = 0;
  #queued = 0;

  get endsAt(): number {
    return this.#endsAt;
  }

  /** Says whether this made the pause longer. If so, the caller is first in the queue. */
  extend(delayMs: number): boolean {
    const endsAt = performance.now() + delayMs;
    if (endsAt <= this.#endsAt) return false;
    this.#endsAt = endsAt;
    this.#queued = 0;
    return true;
  }

  /** How long the caller must wait for its turn: 0 where there is no pause. */
  joinQueue(): number {
    const leftMs = this.#endsAt - performance.now();
    return leftMs > 0 ? Math.ceil(leftMs) + ++this.#queued * STAGGER_MS : 0;
  }
}
