import { Writable } from 'node:stream';
import { setImmediate as tick } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { relayReply } from '../../../src/broker/gateway/forward.js';
import { Redactor } from '../../../src/broker/redactor.js';
import { CHAT, content, gateway, KEY, MESSAGES, RESPONSES } from './mock-gateway.js';

const link = 'https://example.com/a';

test.each([
  [400, MESSAGES, { tools: [{ type: 'web_search_20250305' }] }],
  [400, MESSAGES, { mcp_servers: [] }],
  [400, MESSAGES, content({ type: 'tool_result', content: [{ source: { type: 'url', url: link } }] })],
  [400, `${MESSAGES}/count_tokens`, content({ source: { type: 'url', url: link } })],
  [400, CHAT, content({ image_url: { url: link } })],
  [400, CHAT, { n: 2 }],
  [400, CHAT, { max_tokens: '9999' }],
  [400, RESPONSES, { input: [{ role: 'user', content: [{ file_url: link }] }] }],
  [400, RESPONSES, { input: [{ id: 'msg_1' }] }],
  [400, RESPONSES, { background: true }],
  [400, RESPONSES, { store: true }],
  [403, CHAT, { model: 'ungranted' }],
  [404, '/openai/v1/files', {}],
])('answers %i to %s with %j', async (status, path, body) => {
  await using api = await gateway();
  expect((await api.post(path, body)).status).toBe(status);
  expect(api.requests).toEqual([]);
});

test('bounds the body', async () => {
  await using api = await gateway();
  expect((await api.post(CHAT, { user: 'x'.repeat(16 * 1024 * 1024) })).status).toBe(413);
});

test('swaps the credentials, caps the output and charges a whole reply', async () => {
  const reply = {
    choices: [{ message: { content: KEY } }],
    usage: { prompt_tokens: 7, completion_tokens: 3 },
  };
  await using api = await gateway((response) => response.end(JSON.stringify(reply)));
  const answer = await api.post(CHAT, {
    max_tokens: 9000,
    ...content({ image_url: { url: 'data:image/png;base64,AA' } }),
  });
  expect((await answer.json()).choices[0].message.content).toBe('[redacted]');
  const [{ headers, body }] = api.requests;
  expect([headers.authorization, headers.cookie]).toEqual([`Bearer ${KEY}`, undefined]);
  expect(headers['openai-project']).toBe('proj_1');
  expect(body.max_tokens).toBeLessThan(5000);
  expect(api.events).toMatchObject([
    { reply: { message: { text: '[redacted]' }, usage: { input: 7, output: 3 } } },
  ]);
});

test('charges a reply that the client leaves by estimate', async () => {
  const event = JSON.stringify({ choices: [{ delta: { content: 'x'.repeat(300) } }] });
  await using api = await gateway((response) =>
    response.writeHead(200, { 'content-type': 'text/event-stream' }).write(`data: ${event}\n\n`),
  );
  const leave = new AbortController();
  await api.post(CHAT, { stream: true }, { signal: leave.signal });
  leave.abort();
  await vi.waitFor(() =>
    expect(api.events).toMatchObject([{ reply: { usage: { output: 101 } }, costUsd: null }]),
  );
});

test('a refused key stops the run', async () => {
  await using api = await gateway((response) => response.writeHead(401).end(KEY));
  await expect(api.post(CHAT, {})).rejects.toThrow('fetch failed');
  expect(api.stops).toMatchObject([{ exitCode: 3 }]);
});

test('passes token counts on as they are, and they use no budget', async () => {
  await using api = await gateway((response) => response.end('{"input_tokens":9000}'));
  const asked = content({ type: 'text', text: 'x'.repeat(30_000) });
  for (const _ of ['more than', 'the one turn'])
    expect(await (await api.post(`${MESSAGES}/count_tokens`, asked)).json()).toEqual({ input_tokens: 9000 });
  expect(api.requests[1]).toMatchObject({
    path: '/provider/v1/messages/count_tokens',
    headers: { 'x-api-key': KEY },
  });
  expect(api.requests[1].body).toEqual({ model: 'm', ...asked });
  expect([api.events, api.stops]).toEqual([[], []]);
});

test.each([
  ['anthropic', 'claude-sonnet-5-5'],
  ['openai', 'gpt-5.6-terra'],
])('lists the default model of %s without asking it', async (provider, id) => {
  await using api = await gateway();
  const answer = await fetch(`${api.url}/${provider}/v1/models?limit=5`);
  expect(await answer.json()).toMatchObject({ has_more: false, data: [{ id }] });
  expect(api.requests).toEqual([]);
});

test('reads a reply no faster than the client takes it', async () => {
  const events = Array.from({ length: 100 }, (_, index) => `data: ${index}\n\n`);
  const unsent = [...events];
  const body = new ReadableStream({
    pull: (stream) => (unsent.length > 0 ? stream.enqueue(Buffer.from(unsent.shift())) : stream.close()),
  });
  const taken = [];
  const client = new Writable({
    highWaterMark: 1,
    write: (chunk, _, done) => done(void taken.push(String(chunk))),
  });
  client.cork();
  const relaying = relayReply(
    new Response(body, { headers: { 'content-type': 'text/event-stream' } }),
    Object.assign(client, { setHeader() {} }),
    { redactor: new Redactor([]), signal: new AbortController().signal },
  );

  for (const _ of events) await tick();
  expect(unsent.length).toBeGreaterThan(90);
  client.uncork();
  await relaying;
  expect(taken).toEqual(events);
});
