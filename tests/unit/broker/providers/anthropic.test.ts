import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { expect, test } from 'vitest';
import { openModels } from '../../../../src/broker/providers/models.js';
import { proxyDispatcher } from '../../../../src/broker/providers/proxy-dispatcher.js';
import { EnvironmentError, ResumableError, StreamError } from '../../../../src/core/errors.js';
import { modelReplySchema } from '../../../../src/protocol/model-schema.js';
import { mockAnthropic } from '../../../support/mock-anthropic.js';
import { BASH, caller as callerOf, GO, resultsFor } from './caller.js';

const caller = (mock, env = {}) =>
  callerOf({ provider: 'anthropic', env: mock.env }, { model: 'claude-sonnet-5-5', ...env });

test('streams text, passes thinking back and reads the history from the cache', async () => {
  const text = 'Looking at the café 😀 first.';
  await using mock = await mockAnthropic([
    { thinking: '', redactedThinking: true, text, tools: Array(15).fill(BASH) },
    'Done.',
  ]);
  const { call } = caller(mock);
  const deltas = [];

  const first = modelReplySchema.parse(
    await call([GO], { onText: (delta) => deltas.push(delta), maxTokens: 500 }),
  );
  expect(first).toMatchObject({ stop: 'tool_use', message: { text, toolCalls: Array(15).fill(BASH) } });
  expect(deltas.length).toBeGreaterThan(1);
  expect(deltas.join('')).toBe(text);
  expect(mock.requests[0].body.max_tokens).toBe(500);

  const second = await call([
    GO,
    first.message,
    resultsFor(first, 'half \ud83d'),
    { role: 'user', text: 'Finish.' },
  ]);
  expect(second).toMatchObject({ stop: 'end', usage: { cacheRead: first.usage.input } });
  expect(second.usage.input).toBe(second.usage.cacheRead + second.usage.cacheWrite);
  expect(mock.requests[1]).toMatchObject({ turn: 1, firstUserText: 'Go', lastUserText: 'Finish.' });
  expect(mock.requests[1].lastToolResults[0]).toEqual({
    name: 'bash',
    output: 'half \ufffd',
    isError: false,
  });
  expect(mock.requests[1].body.messages[1].content).toEqual(first.message.native.content);
});

test.each([
  [{ stop: 'stop_sequence', text: 'a' }, { stop: 'end' }],
  [{ stop: 'max_tokens', tools: [BASH] }, { stop: 'cut_off' }],
  [{ stop: 'not_yet_invented', tools: [BASH] }, { stop: 'cut_off' }],
  [
    { stop: 'refusal', explanation: 'No.' },
    { stop: 'refusal', stopDetail: 'No.' },
  ],
  [{ stop: 'model_context_window_exceeded' }, { stop: 'context_full' }],
  [{ error: { status: 400, message: 'prompt is too long: 2 tokens > 1 maximum' } }, { stop: 'context_full' }],
  [{ error: { status: 413 } }, { stop: 'context_full' }],
])('%j stops as %j', async (reply, expected) => {
  await using mock = await mockAnthropic([reply]);
  expect(await caller(mock).call()).toMatchObject(expected);
});

test.each([
  ['an empty reply', {}, ({ message }) => [message, GO]],
  ['blank text', { text: '\n' }, ({ message }) => [message, GO]],
  ['thinking alone', { thinking: 'Hm' }, ({ message }) => [message, GO]],
  ['a pause', { text: 'a', stop: 'pause_turn' }, ({ message }) => [message]],
  [
    'a dropped call',
    { tools: [BASH], stop: 'max_tokens' },
    ({ message }) => [{ ...message, toolCalls: [] }, GO],
  ],
  [
    'a reply with no native form',
    { tools: [BASH] },
    (reply) => [{ ...reply.message, native: undefined }, resultsFor(reply, '')],
  ],
])('goes on after %s', async (_, reply, next) => {
  await using mock = await mockAnthropic([reply, 'Done.']);
  const { call } = caller(mock);
  expect((await call([GO, ...next(await call())])).message.text).toBe('Done.');
});

test('passes on no other block or field from a container', async () => {
  await using mock = await mockAnthropic(['Done.']);
  const { call } = caller(mock);
  const holding = (block) => [
    GO,
    { role: 'assistant', text: '', toolCalls: [], native: { provider: 'anthropic', content: [block] } },
    GO,
  ];
  for (const type of ['server_tool_use', 'image', 'document']) {
    await expect(call(holding({ type, source: { type: 'url', url: mock.url } }))).rejects.toThrow(
      'not passed on',
    );
  }
  await call(holding({ type: 'text', text: 'a', citations: [{ url: mock.url }] }));
  expect(mock.requests.map(({ body }) => body.messages[1].content)).toEqual([[{ type: 'text', text: 'a' }]]);
});

test('the mock refuses edited history, unpaired calls and prefill', async () => {
  await using mock = await mockAnthropic([{ thinking: 'Hm', tools: [BASH] }]);
  const { call } = caller(mock);
  const reply = await call();
  await expect(call([{ ...GO, text: 'Edited' }, reply.message, resultsFor(reply)])).rejects.toThrow(
    'signature',
  );
  await expect(call([GO, reply.message, GO])).rejects.toThrow('tool_result');
  await expect(call([GO, { role: 'assistant', text: 'a', toolCalls: [] }])).rejects.toThrow('prefill');
  expect(mock.rejections).toHaveLength(3);
});

test.each([
  [{ error: { status: 429 } }, [1, 2, 4, 8, 16]],
  [{ error: { status: 529 } }, [5, 10, 20]],
  [{ error: { type: 'overloaded_error' } }, [5, 10, 20]],
  [{ error: { status: 503, retryAfter: 30 } }, [30, 30, 30]],
  [{ error: { status: 500, retryAfter: 86_400 } }, [60, 60, 60]],
  [{ text: 'Half a reply', drop: 'mid-stream' }, [2, 4, 8]],
  [{ text: 'Half a reply', drop: 'early-end' }, [2, 4, 8]],
  [{ error: { status: 400 } }, []],
])('%j fails the stream after waits of %j s', async (reply, seconds) => {
  await using mock = await mockAnthropic(() => reply);
  const { call, delays } = caller(mock);
  const { name } = seconds.length > 0 ? ResumableError : StreamError;
  await expect(call()).rejects.toMatchObject({ name, category: 'environment' });
  expect(mock.requests).toHaveLength(seconds.length + 1);
  for (const [index, wait] of seconds.entries()) {
    expect(delays[index]).toBeGreaterThanOrEqual(wait * 1000);
    expect(delays[index]).toBeLessThanOrEqual(wait * 1250);
  }
});

test('recovers, and reports each retry', async () => {
  await using mock = await mockAnthropic([
    { error: { status: 429 } },
    { text: 'Lost', drop: 'mid-stream' },
    'Done.',
  ]);
  const { call, delays } = caller(mock);
  const notices = [];
  expect((await call([GO], { onRetry: (notice) => notices.push(notice) })).message.text).toBe('Done.');
  expect(notices).toEqual([
    { reason: expect.stringContaining('429'), delayMs: delays[0] },
    { reason: expect.stringContaining('connection failed'), delayMs: delays[1] },
  ]);
});

test.each([
  { status: 401 },
  { status: 402 },
  { status: 403 },
  { status: 404 },
  { status: 429, code: 'enforced_spend_limit_reached' },
])('%j stops the run at once, without showing the key', async (error) => {
  await using mock = await mockAnthropic(() => ({ error: { ...error, message: `not for ${mock.key}` } }));
  const thrown = await caller(mock)
    .call()
    .catch((thrown) => thrown);
  expect(thrown).toBeInstanceOf(EnvironmentError);
  expect(thrown.message).toContain('not for [redacted]');
  expect(mock.requests).toHaveLength(1);
});

test.each([
  ['a reply', { text: 'A reply that never ends. '.repeat(9), hang: true }, 'onText'],
  ['a wait', { error: { status: 429, retryAfter: 60 } }, 'onRetry'],
])('an abort ends %s with its reason', async (_, reply, hook) => {
  await using mock = await mockAnthropic([reply]);
  const models = openModels({ env: mock.env });
  const controller = new AbortController();
  const reason = new Error('stopped');
  const options = { signal: controller.signal, [hook]: () => controller.abort(reason) };
  const call = models
    .client(models.resolve({}), 'a')
    .complete({ system: '', tools: [], messages: [GO] }, options);
  await expect(call).rejects.toBe(reason);
});

test('takes an auth token, and goes through the proxy, but not to loopback or what NO_PROXY names', async () => {
  await using mock = await mockAnthropic(() => 'Done.');
  const sockets = [];
  const proxy = createServer().on('connect', (_, socket) => {
    const upstream = connect(Number(new URL(mock.url).port), '127.0.0.1');
    sockets.push(socket, upstream);
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    socket.pipe(upstream).pipe(socket);
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  const env = {
    ANTHROPIC_API_KEY: '',
    ANTHROPIC_AUTH_TOKEN: mock.key,
    HTTP_PROXY: `127.0.0.1:${proxy.address().port}`,
  };
  try {
    await caller(mock, { ...env, no_proxy: '' }).call();
    await fetch(mock.url, { dispatcher: await proxyDispatcher({ ...env, NO_PROXY: '127.0.0.1' }) });
    expect(sockets).toHaveLength(0);
    // The proxy takes every name to the mock.
    const remote = { ...env, ANTHROPIC_BASE_URL: 'http://model.invalid' };
    expect((await caller(mock, remote).call()).message.text).toBe('Done.');
    expect(sockets).not.toHaveLength(0);
  } finally {
    for (const socket of sockets) socket.destroy();
    proxy.close();
  }
});

test('reports what was counted of a reply that breaks off or is interrupted, and of no other', async () => {
  const half = { text: 'A long reply. '.repeat(9), usage: { input: 70, cacheRead: 30 } };
  await using mock = await mockAnthropic([
    { ...half, drop: 'early-end' },
    { error: { status: 500 } },
    half,
    { ...half, hang: true },
  ]);
  const { call } = caller(mock);
  const unfinished = [];
  const onUnfinished = (usage) => unfinished.push(usage);
  await call([GO], { onUnfinished });
  const stop = new AbortController();
  await expect(call([GO], { onUnfinished, signal: stop.signal, onText: () => stop.abort() })).rejects.toThrow(
    'aborted',
  );
  expect(unfinished).toEqual(Array(2).fill({ input: 100, output: 1, cacheRead: 30, cacheWrite: 0 }));
});
