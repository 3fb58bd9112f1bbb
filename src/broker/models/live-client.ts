import { EnvironmentError, ResumableError, StreamError } from '../../errors.js';
import type { ModelReply, TokenUsage } from '../../protocol/model.js';
import { printableLine } from '../../terminal-text.js';
import { modelKeysIn, Redactor } from '../redactor.js';
import { CallFailure, type FailureKind } from './call-failure.js';
import { findAccess } from './find-access.js';
import type { ModelClient } from './model-client.js';
import type { Access, Provider, Send } from './provider.js';
import type { SharedPause } from './shared-pause.js';
import { type Sleep, withRetries } from './with-retries.js';

const LONGEST_DETAIL = 500;

interface LiveOptions {
  provider: Provider;
  model: string;
  env: Record<string, string>;
  connect(access: Access): Promise<Send>;
  pause: SharedPause;
  sleep?: Sleep;
}

/** Adds to a provider what all of them share: retries, and errors that name the remedy but not the key. */
export function liveClient({ provider, model, env, connect, pause, sleep }: LiveOptions): ModelClient {
  const redactor = new Redactor(modelKeysIn(env));
  const detailOf = ({ message }: CallFailure): string =>
    printableLine(redactor.text(message).slice(0, LONGEST_DETAIL)).replace(/\.$/, '');

  function explain(kind: FailureKind, detail: string, access: Access): Error {
    const api = `${provider.name} at ${new URL(access.baseUrl).host}`;
    switch (kind) {
      case 'key':
        return new EnvironmentError(
          `${api} refused the key: ${detail}. Check ${access.keyName} and what it may use.`,
        );
      case 'billing':
        return new EnvironmentError(
          `${api} refused to spend more: ${detail}. Check the account's credit and spend limit.`,
        );
      case 'unknown_model':
        return new EnvironmentError(
          `${api} does not know the model ${printableLine(model)}: ${detail}. Check \`model\` in the manifest, and ${provider.baseUrlName} if it is set.`,
        );
      case 'rejected':
        return new StreamError('environment', `${api} rejected the request: ${detail}.`);
      default: {
        const remedy =
          kind === 'network'
            ? `Check the network, HTTPS_PROXY and ${provider.baseUrlName}`
            : 'Run again later, or lower the concurrency';
        return new ResumableError(
          'environment',
          `${api} still fails after every retry: ${detail}. ${remedy}.`,
        );
      }
    }
  }

  return {
    async complete(request, options) {
      const access = findAccess(provider, env);
      const send = await connect(access);
      const tryOnce = async (): Promise<ModelReply> => {
        let counted: TokenUsage | undefined;
        try {
          return await send(model, request, { ...options, onUsage: (usage) => (counted = usage) });
        } catch (error) {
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
        throw error instanceof CallFailure ? explain(error.kind, detailOf(error), access) : error;
      }
    },
  };
}
