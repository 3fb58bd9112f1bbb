import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { EnvironmentError } from '../../../../src/core/errors.js';
import { MOCK_USAGE } from '../../../support/mock-openai-events.js';
import { mockOpenAi } from '../../../support/mock-openai.js';
import { BASH, caller, GO, resultsFor } from './caller.js';

const THINKING = 'A thought in several pieces.';
const holding = (provider, content) => [
  GO,
  { role: 'assistant', text: 'a', toolCalls: [], native: { provider, content } },
  GO,
];

describe.each([
  ['openai', '"encrypted_content":"'],
  ['gemini', /"thought_signature":"[\da-f]{24}"/],
  ['deepseek', `"reasoning_content":"${THINKING}"`],
  ['ollama', `"reasoning":"${THINKING}"`],
  ['compatible', `"reasoning":"${THINKING}"`],
])('%s', (provider, passedBack) => {
  test('streams text and parallel calls, passes reasoning back and counts cached tokens', async () => {
    const tools = [BASH, BASH, { name: 'bash', input: {} }];
    const text = 'Looking at the café 😀 first.';
    await using mock = await mockOpenAi(provider, [{ thinking: THINKING, text, tools }, { tools }, 'Done.']);
    const { call } = caller(mock);
    const deltas = [];

    const first = await call([GO], { onText: (delta) => deltas.push(delta), maxTokens: 500 });
    const history = [GO, first.message, resultsFor(first)];
    const second = await call(history);
    const last = await call([...history, second.message, resultsFor(second, '')]);

    expect(first).toMatchObject({ stop: 'tool_use', message: { text, toolCalls: tools }, usage: MOCK_USAGE });
    expect(deltas.join('')).toBe(text);
    const { max_tokens, max_output_tokens } = mock.requests[0].body;
    expect(max_tokens ?? max_output_tokens).toBe(500);
    expect(JSON.stringify(mock.requests[1].body)).toMatch(passedBack);
    expect(last).toMatchObject({ stop: 'end', message: { text: 'Done.' } });
  });

  test.each([
    ['an empty reply', {}, 'end', ({ message }) => [message, GO]],
    ['thinking alone', { thinking: 'Hm', cut: true }, 'cut_off', ({ message }) => [message, GO]],
    ['a refusal', { refusal: 'No.' }, 'refusal', ({ message }) => [message, GO]],
    [
      'a cut call',
      { thinking: 'Hm', tools: [{ name: 'bash', raw: '{"comm' }], cut: true },
      'cut_off',
      ({ message }) => [{ ...message, toolCalls: [] }, GO],
    ],
    [
      'arguments that are not JSON',
      { tools: [{ name: 'bash', raw: '{oops' }] },
      'tool_use',
      (reply) => [reply.message, resultsFor(reply, '')],
    ],
    [
      "another provider's turn",
      { thinking: 'Hm', tools: [BASH] },
      'tool_use',
      (reply) => [{ ...reply.message, native: { provider: 'anthropic', content: [] } }, resultsFor(reply)],
    ],
  ])('goes on after %s', async (_, scripted, stop, next) => {
    await using mock = await mockOpenAi(provider, [scripted, 'Done.']);
    const { call } = caller(mock);
    const reply = await call();
    expect(reply.stop).toBe(stop);
    expect((await call([GO, ...next(reply)])).message.text).toBe('Done.');
  });

  test('retries a status, a broken reply and an error in mid-reply', async () => {
    const error = { code: 'server_error', message: 'Oops' };
    const event = provider === 'openai' ? { type: 'response.failed', response: { error } } : { error };
    await using mock = await mockOpenAi(provider, [
      { status: 429 },
      { drop: 'mid-stream' },
      { drop: 'early-end' },
      { event },
      'Done.',
    ]);
    const { call, delays } = caller(mock);
    expect((await call()).message.text).toBe('Done.');
    expect(delays).toHaveLength(4);
  });

  test('a wrong key stops the run, and is not shown', async () => {
    await using mock = await mockOpenAi(provider, []);
    const name = `${provider.toUpperCase()}_API_KEY`;
    const error = await caller(mock, { [name]: 'a-wrong-key-0123456789' })
      .call()
      .catch((thrown) => thrown);
    expect(error).toBeInstanceOf(EnvironmentError);
    expect(error.message).toContain(`Bearer [redacted]. Check ${name}`);
  });

  test('passes on no other kind of item from a container, and the mock refuses an unanswered call', async () => {
    await using mock = await mockOpenAi(provider, [{ tools: [BASH] }]);
    const { call } = caller(mock);
    for (const content of [
      [{ type: 'item_reference', id: 'msg_1' }],
      [{ type: 'reasoning', id: 'rs_1', summary: [] }],
      [{ type: 'message', id: 'm', role: 'assistant', content: [{ type: 'input_image', image_url: 'x' }] }],
      { content: [{ type: 'image_url' }] },
    ]) {
      await expect(call(holding(provider, content))).rejects.toThrow('not passed on');
    }
    expect(mock.requests).toEqual([]);
    await expect(call([GO, (await call()).message, GO])).rejects.toThrow('rejected the request');
  });
});

test.each([
  ['openai', { status: 429, error: { code: 'insufficient_quota' } }, 'spend more'],
  ['openai', { event: { type: 'error', code: 'insufficient_quota', message: 'Quota' } }, 'spend more'],
  ['deepseek', { status: 402, error: { message: 'Insufficient Balance' } }, 'spend more'],
  ['deepseek', { status: 400, error: { message: 'Model Not Exist' } }, 'does not know the model'],
  ['ollama', { status: 404 }, 'does not know the model'],
])('%s stops the run on %j', async (provider, reply, message) => {
  await using mock = await mockOpenAi(provider, [reply]);
  await expect(caller(mock).call()).rejects.toMatchObject({
    exitCode: 3,
    message: expect.stringContaining(message),
  });
});

test.each([
  ['openai', { status: 400, error: { code: 'context_length_exceeded' } }],
  ['openai', { event: { type: 'error', error: { code: 'context_length_exceeded' } } }],
  ['gemini', { status: 400, error: { message: 'The input token count (9) exceeds the maximum (8).' } }],
  ['deepseek', { status: 400, error: { message: "This model's maximum context length is 8 tokens." } }],
  ['ollama', { status: 400, error: 'the input length exceeds the context length' }],
  ['compatible', { status: 400, error: { message: 'the request exceeds the available context size' } }],
])('%s has a full context on %j', async (provider, reply) => {
  await using mock = await mockOpenAi(provider, [reply]);
  expect((await caller(mock).call()).stop).toBe('context_full');
});

test("waits as long as Gemini's rate limit asks, though it speaks of billing", async () => {
  const error = {
    message: 'You exceeded your current quota, check your billing',
    details: [{ retryDelay: '30s' }],
  };
  await using mock = await mockOpenAi('gemini', [{ status: 429, error }, 'Done.']);
  const { call, delays } = caller(mock);
  await call();
  expect(delays.map((delay) => Math.floor(delay / 1000))).toEqual([30]);
});

test.each([
  ['openai', 'gpt-4.1'],
  ['compatible', 'gpt-5.6-sol'],
  ['compatible', 'o3'],
])('%s accepts the request for %s', async (provider, model) => {
  await using mock = await mockOpenAi(provider, ['Done.']);
  expect((await caller(mock, { model }).call([GO], { maxTokens: 3 })).stop).toBe('end');
});

test('estimates the tokens that a server does not report', async () => {
  await using mock = await mockOpenAi('compatible', [{ text: 'word '.repeat(80), noUsage: true }]);
  const { usage } = await caller(mock).call();
  expect(usage.input).toBeGreaterThan(0);
  expect(usage.output).toBeGreaterThan(100);
});

test("OpenAI's settings reach no other provider", async () => {
  onTestFinished(() => void vi.unstubAllEnvs());
  const own = {
    OPENAI_API_KEY: 'private',
    OPENAI_ORG_ID: 'private',
    OPENAI_CUSTOM_HEADERS: 'X-Token: private\nAuthorization: private',
  };
  for (const [name, value] of Object.entries(own)) vi.stubEnv(name, value);
  for (const provider of ['ollama', 'gemini']) {
    await using mock = await mockOpenAi(provider, ['Done.']);
    await caller(mock, own).call();
    expect(JSON.stringify(mock.requests[0].headers)).not.toContain('private');
  }
});

test.each([
  ['openai', { type: 'response.failed', response: { usage: { input_tokens: 70, output_tokens: 9 } } }],
  ['compatible', { choices: [], usage: { prompt_tokens: 70, completion_tokens: 9 } }],
])('%s reports what was counted of a reply that fails', async (provider, event) => {
  await using mock = await mockOpenAi(provider, [{ event }, 'Done.']);
  const unfinished = [];
  await caller(mock).call([GO], { onUnfinished: (usage) => unfinished.push(usage) });
  expect(unfinished).toEqual([{ input: 70, output: 9, cacheRead: 0, cacheWrite: 0 }]);
});
