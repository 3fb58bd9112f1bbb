import { json } from 'node:stream/consumers';
import { answerRequest } from '../../../src/broker/gateway/gateway.js';
import { Meter } from '../../../src/broker/metering.js';
import { Redactor } from '../../../src/broker/redactor.js';
import { mockServer } from '../../support/mock-server.js';

export const KEY = 'sk-real-0123456789abcdefghij';
export const CHAT = '/openai/v1/chat/completions';
export const RESPONSES = '/openai/v1/responses';
export const MESSAGES = '/anthropic/v1/messages';

/** A gateway, and a provider that answers with `reply`. */
export async function gateway(reply = (response) => response.end('{}'), overrides = {}) {
  const seen = { requests: [], events: [], stops: [] };
  const server = await mockServer(async (request, response) => {
    if (!request.url.startsWith('/provider'))
      return answerRequest(options, request, response).catch(
        (error) => (seen.stops.push(error), response.destroy()),
      );
    seen.requests.push({ path: request.url, headers: request.headers, body: await json(request) });
    reply(response);
  });
  const { url } = server;
  const options = {
    spender: { id: 'a', budget: { maxTokens: 5000, maxTurns: 1 } },
    env: {
      OPENAI_API_KEY: KEY,
      OPENAI_PROJECT_ID: 'proj_1',
      OPENAI_BASE_URL: `${url}/provider`,
      ANTHROPIC_API_KEY: KEY,
      ANTHROPIC_BASE_URL: `${url}/provider`,
      GEMINI_API_KEY: KEY,
      GEMINI_BASE_URL: `${url}/provider/openai`,
    },
    checkAccess({ model }) {
      if (model === 'ungranted') throw new Error('not granted');
    },
    meter: new Meter({}),
    redactor: new Redactor([]),
    emit: (event) => seen.events.push(event),
    ...overrides,
  };
  return {
    ...seen,
    ...server,
    /** A string is sent as it is. */
    post: (path, body, { signal, headers } = {}) =>
      fetch(url + path, {
        method: 'POST',
        headers: { authorization: 'Bearer mine', cookie: 'a=b', ...headers },
        body: typeof body === 'string' ? body : JSON.stringify({ model: 'm', ...body }),
        signal,
      }),
  };
}

export const content = (block) => ({ messages: [{ role: 'user', content: [block] }] });

/** For a test that makes many calls. */
export const UNLIMITED = { spender: { id: 'a', budget: {} } };
