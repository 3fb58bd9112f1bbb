// What outside agents need of the gateway: Google's API, Codex's tools, and every token counted.
import { describe, expect, test } from 'vitest';
import { modelFacts } from '../../../src/broker/prices.js';
import { serverSentEvents } from '../../support/mock-server.js';
import { CHAT, gateway, KEY, MESSAGES, RESPONSES, UNLIMITED } from './mock-gateway.js';

const GEMINI = '/gemini/v1beta/models/gemini-3.5-flash:streamGenerateContent';
const streaming = (events) => (response) =>
  response.setHeader('content-type', 'text/event-stream').end(serverSentEvents(events));
const refusalOf = async (answer) => (await (await answer).json()).error?.message;
const parts = (part) => JSON.stringify({ contents: [{ role: 'user', parts: [part] }] });

describe("Google's API", () => {
  test('gets the key and a capped request, and its thinking and cache are counted', async () => {
    const usageMetadata = {
      promptTokenCount: 90,
      cachedContentTokenCount: 40,
      candidatesTokenCount: 5,
      thoughtsTokenCount: 20,
    };
    const content = { parts: [{ text: 'Hm.', thought: true }, { text: 'Hello.' }] };
    await using api = await gateway(
      streaming([{ candidates: [{ content, finishReason: 'STOP' }], usageMetadata }]),
    );

    await (await api.post(`${GEMINI}?key=mine`, parts({ text: 'Hi' }))).text();

    const [{ path, headers, body }] = api.requests;
    expect(path).toBe('/provider/models/gemini-3.5-flash:streamGenerateContent?alt=sse');
    expect([headers['x-goog-api-key'], headers.authorization]).toEqual([KEY, undefined]);
    expect(Object.keys(body)).toEqual(['contents', 'generationConfig']);
    expect(body.generationConfig.maxOutputTokens).toBeLessThan(5000);
    expect(api.events).toMatchObject([
      { reply: { message: { text: 'Hello.' }, usage: { input: 90, output: 25, cacheRead: 40 } } },
    ]);
  });

  test.each([
    ...['googleSearch', 'google_search', 'urlContext', 'codeExecution', 'fileSearch'].map((name) => [
      `tools[0].${name}`,
      JSON.stringify({ tools: [{ [name]: {} }] }),
    ]),
    ['contents[0].parts[0].fileData', parts({ fileData: { fileUri: 'https://example.com' } })],
    ['functionResponse.parts[0].fileData', parts({ functionResponse: { parts: [{ fileData: {} }] } })],
    ['cachedContent', '{"cachedContent":"cachedContents/a"}'],
    ['generationConfig.candidateCount', '{"generationConfig":{"candidateCount":8}}'],
  ])('refuses %s by name', async (field, body) => {
    await using api = await gateway();
    expect(await refusalOf(api.post(GEMINI, body))).toContain(`${field}:`);
    expect(api.requests).toEqual([]);
  });

  test.each([
    '/gemini/v1beta/files',
    '/gemini/v1beta/models/a%2F..:generateContent',
    '/gemini/v1beta/models/MODEL:predict',
  ])('does not serve %s, and names it', async (path) => {
    await using api = await gateway();
    expect(await refusalOf(api.post(path, '{}'))).toContain(`does not serve POST ${path}.`);
  });
});

test("Codex's tools pass only where the client runs them, and what it says of itself stays behind", async () => {
  await using api = await gateway(undefined, UNLIMITED);
  const inNamespace = (tool) => ({ tools: [{ type: 'namespace', name: 'n', tools: [tool] }] });
  const search = { type: 'tool_search', execution: 'client' };
  const found = (tool) => ({ input: [{ type: 'tool_search_output', execution: 'client', tools: [tool] }] });

  expect(await refusalOf(api.post(RESPONSES, inNamespace({ type: 'web_search' })))).toContain(
    'tools[0].tools[0].type',
  );
  expect(await refusalOf(api.post(RESPONSES, { tools: [{ type: 'tool_search' }] }))).toContain(
    'tools[0].execution',
  );
  expect(await refusalOf(api.post(RESPONSES, found({ type: 'mcp' })))).toContain('input[0].tools[0].type');
  expect(api.requests).toEqual([]);

  const body = { ...found({ type: 'function', name: 'f' }), tools: [search] };
  await api.post(RESPONSES, { ...body, client_metadata: { id: 'a' } });
  expect(api.requests[0].body).toEqual({ ...body, model: 'm', store: false });
});

test("an outside agent's calls all go to its stream's model, and to no other API", async () => {
  await using api = await gateway(undefined, {
    ...UNLIMITED,
    only: { provider: 'anthropic', model: 'claude-opus-5', api: 'anthropic' },
  });
  expect((await api.post(CHAT, {})).status).toBe(403);
  await api.post('/anthropic/messages', { model: 'claude-haiku-4-5' });
  expect(api.requests).toMatchObject([{ path: '/provider/v1/messages', body: { model: 'claude-opus-5' } }]);
});

describe('what a reply is charged', () => {
  const prices = Object.fromEntries(
    ['anthropic/m', 'openai/m'].map((name) => [name, { input: 4, output: 20, cacheRead: 1, cacheWrite: 5 }]),
  );
  const compaction = { type: 'compaction', input_tokens: 180_000, output_tokens: 3500 };
  const totals = { input_tokens: 2000, output_tokens: 100 };

  test.each([
    [MESSAGES, { ...totals, iterations: [compaction, { type: 'message', ...totals }] }, 185_600, 0.8],
    [
      MESSAGES,
      { ...totals, cache_creation_input_tokens: 3000, cache_creation: { ephemeral_1h_input_tokens: 1000 } },
      5100,
      0.028,
    ],
    [
      RESPONSES,
      { ...totals, input_tokens_details: { cached_tokens: 500, cache_write_tokens: 1000 } },
      2100,
      0.0095,
    ],
  ])('%s with %j', async (path, usage, tokens, dollars) => {
    const spender = { id: 'a', budget: { maxCostUsd: 10 }, prices };
    await using api = await gateway((response) => response.end(JSON.stringify({ usage })), { spender });
    await (await api.post(path, {})).text();
    const [{ reply, costUsd }] = api.events;
    expect(reply.usage.input + reply.usage.output).toBe(tokens);
    expect(costUsd).toBeCloseTo(dollars, 6);
  });

  test('the price list charges twice the input for a cache of an hour', async () => {
    const { price } = await modelFacts({ provider: 'anthropic', model: 'claude-sonnet-5-5' });
    const usage = { input: 1000, output: 0, cacheRead: 0, cacheWrite: 0 };
    expect(price({ ...usage, cacheWrite: 1000, cacheWrite1h: 1000 })).toBeCloseTo(2 * price(usage), 9);
  });
});
