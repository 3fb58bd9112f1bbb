import Anthropic, { type ClientOptions } from '@anthropic-ai/sdk';
import { contextFullReply } from '../context-full-reply.js';
import type { Access, Send } from '../provider.js';
import { isDirect, proxyDispatcher } from '../proxy-dispatcher.js';
import { isPromptTooLong, toFailure } from './to-failure.js';
import { toParams } from './to-params.js';
import { toReply, toUsage } from './to-reply.js';

export async function connect(access: Access, env: Record<string, string>): Promise<Send> {
  const dispatcher = isDirect(access.baseUrl) ? undefined : await proxyDispatcher(env);
  // Given a credential and an address, the SDK looks for neither in process.env or in a profile.
  const client = new Anthropic({
    ...(access.keyName === 'ANTHROPIC_AUTH_TOKEN' ? { authToken: access.key } : { apiKey: access.key }),
    baseURL: access.baseUrl,
    maxRetries: 0,
    // Its log would go to stdout, which is for results.
    logLevel: 'off',
    openTelemetry: false,
    fetchOptions: dispatcher && ({ dispatcher } as unknown as ClientOptions['fetchOptions']),
  });

  return async (model, request, options) => {
    const params = toParams(model, request, options.maxTokens);
    let message: Anthropic.Message;
    try {
      // Unlike a raw stream, finalMessage() throws when the reply ends early.
      message = await client.messages
        .stream(params, { signal: options.signal })
        .on('streamEvent', (_, { usage }) => options.onUsage(toUsage(usage)))
        .on('text', (delta) => options.onText?.(delta))
        .finalMessage();
    } catch (error) {
      if (!isPromptTooLong(error)) throw toFailure(error);
      return contextFullReply();
    }
    return toReply(message);
  };
}
