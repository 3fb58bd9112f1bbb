import type { Gateway } from '../broker/gateway/gateway.js';
import { proxyDispatcher } from '../broker/providers/proxy-dispatcher.js';
import type { Services } from '../environment/sandboxes.js';
import type { Stream } from '../manifest/manifest.js';
import type { AttemptContext } from './executor.js';

/** The model gateway for a stream's work sandbox. */
export async function openGateway(
  services: Services,
  stream: Stream,
  { emit }: AttemptContext,
): Promise<Gateway> {
  const { env, models, spending, redactor, maxReplyTokens } = services;
  const { Gateway } = await import('../broker/gateway/gateway.js');
  const dispatcher = await proxyDispatcher(env);
  return new Gateway({ stream, env, models, spending, redactor, maxReplyTokens, dispatcher, emit });
}
