// Where llama.cpp's server differs from the APIs that it copies.
import { json } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { APIS } from '../../../support/mock-for-agents.js';
import { mockServer, serverSentEvents } from '../../../support/mock-server.js';
import { caller, GO } from './caller.js';

/** Every reply has 16 tokens, and says that it is complete. */
async function llamaCpp(provider, api, loadingRequests = 0) {
  const server = await mockServer(async (request, response) => {
    const body = await json(request);
    const fail = (code, message) =>
      response
        .writeHead(code, { 'content-type': 'application/json' })
        .end(JSON.stringify({ error: { code, message } }));
    if (loadingRequests-- > 0) return fail(503, 'Loading model');
    if (body.input?.some(({ role, type }) => role === 'assistant' && !type))
      return fail(400, "Cannot determine type of 'item'");
    const events = serverSentEvents(APIS[api].events({ text: 'Hello.' }, 'id', body));
    response
      .setHeader('content-type', 'text/event-stream')
      .end(events.replace('"output_tokens":10', '"output_tokens":16'));
  });
  const prefix = provider.toUpperCase();
  return {
    ...server,
    ...caller({ provider, env: { [`${prefix}_BASE_URL`]: server.url, [`${prefix}_API_KEY`]: 'none' } }),
  };
}

test('a reply of the Responses API that has used all of its limit is cut off', async () => {
  await using server = await llamaCpp('openai', 'responses');
  expect((await server.call([GO], { maxTokens: 16 })).stop).toBe('cut_off');
  expect((await server.call([GO], { maxTokens: 17 })).stop).toBe('end');
});

test("a turn that is not in the API's own form goes back with its type", async () => {
  await using server = await llamaCpp('openai', 'responses');
  expect((await server.call([GO, { role: 'assistant', text: 'Going.', toolCalls: [] }, GO])).stop).toBe(
    'end',
  );
});

test.each([
  ['compatible', 'chat'],
  ['openai', 'responses'],
  ['anthropic', 'anthropic'],
])('%s waits for a model that is still loading', async (provider, api) => {
  await using server = await llamaCpp(provider, api, 7);
  expect((await server.call()).message.text).toBe('Hello.');
});
