import { expect, test } from 'vitest';
import { Broker } from '../../../src/broker/broker.js';
import { contextWindowOf } from '../../../src/broker/context-window.js';
import { modelFacts } from '../../../src/broker/prices.js';
import { mockAnthropic } from '../../support/mock-anthropic.js';

const SECRET = 'a-passed-value-0123456789';

function caller(mock, { model = 'claude-haiku-4-5', budget = {} } = {}) {
  const events = [];
  const broker = new Broker({ ...mock.env, PASSED: SECRET }, { passEnv: ['PASSED'], budget });
  const call = broker.converse(
    { name: 'review', id: broker.resolve({ model }), spender: { id: 's', budget: {} } },
    { signal: new AbortController().signal, emit: (event) => events.push(event) },
  );
  return {
    events,
    ask: (text = 'Hi') => call({ system: '', tools: [], messages: [{ role: 'user', text }] }),
  };
}

test('a call is redacted, reported, and priced with its cached tokens', async () => {
  const usage = { input: 5000, cacheRead: 3000, cacheWrite: 2000, output: 1000 };
  await using mock = await mockAnthropic([{ text: 'Fine.', usage }]);
  const { ask, events } = caller(mock);
  await ask(`It is ${SECRET}.`);
  expect(mock.requests[0].lastUserText).toBe('It is [redacted].');
  expect(events).toMatchObject([
    { type: 'message', conversation: 'review', message: { text: 'It is [redacted].' } },
    { type: 'text_delta', text: 'Fine.' },
    // At $1, $0.10, $1.25 and $5 a million.
    { type: 'model_reply', conversation: 'review', costUsd: expect.closeTo(0.0128, 8) },
  ]);
});

test('an unknown price is null, and cannot be limited', async () => {
  await using mock = await mockAnthropic(['Fine.']);
  const limited = caller(mock, { model: 'claude-fable-5-2', budget: { maxCostUsd: 1 } });
  await expect(limited.ask()).rejects.toThrow('anthropic/claude-fable-5-2 is not known');
  expect(mock.requests).toEqual([]);
  const { ask, events } = caller(mock, { model: 'claude-fable-5-2' });
  await ask();
  expect(events.at(-1).costUsd).toBeNull();
});

test('a reply that the budget cut off is a limit, not an answer', async () => {
  await using mock = await mockAnthropic([{ text: 'Appro', stop: 'max_tokens' }]);
  await expect(caller(mock, { budget: { maxTokens: 1000 } }).ask()).rejects.toThrow("run's budget.maxTokens");
  expect(mock.requests[0].body.max_tokens).toBeLessThan(1000);
});

test('a reply without usage is charged by estimate', async () => {
  await using mock = await mockAnthropic(() => ({ text: 'Fine.', usage: {} }));
  const { ask, events } = caller(mock, { budget: { maxTokens: 2000 } });
  await ask('x'.repeat(3000));
  expect(events.at(-1).costUsd).toBeNull();
  await expect(ask('x'.repeat(3000))).rejects.toThrow('budget.maxTokens');
});

test('prices and windows belong to the provider that lists them', async () => {
  expect(await modelFacts({ provider: 'openai-compatible', model: 'gpt-5' })).toEqual({});
  expect((await modelFacts({ provider: 'ollama', model: 'qwen3' })).price({ input: 9, output: 9 })).toBe(0);
  expect(await contextWindowOf({})).toBe(1_000_000);
  expect(await contextWindowOf({ provider: 'nobody' })).toBeUndefined();
});

test('a reply that is interrupted is reported, and charged to the budget', async () => {
  await using mock = await mockAnthropic([{ text: 'A long reply.', usage: { input: 900 }, hang: true }]);
  const broker = new Broker(mock.env, { budget: { maxTokens: 1000 } });
  const events = [];
  const stop = new AbortController();
  const emit = (event) => (event.type === 'text_delta' ? stop.abort() : events.push(event));
  const stream = { id: 's', budget: {} };
  const id = broker.resolve({ model: 'claude-haiku-4-5' });
  const call = broker.converse({ name: 's', id, spender: stream }, { signal: stop.signal, emit });
  await expect(call({ system: '', tools: [], messages: [{ role: 'user', text: 'Hi' }] })).rejects.toThrow(
    'aborted',
  );
  expect(events.at(-1)).toMatchObject({
    type: 'model_call_failed',
    usage: { input: 900, output: 1 },
    costUsd: expect.closeTo(0.000905, 8),
  });
  const context = { signal: new AbortController().signal, emit };
  await expect(broker.meter.begin({ spender: stream, id, inputTokens: 1 }, context)).rejects.toThrow(
    'maxTokens',
  );
});
