import { expect, test } from 'vitest';
import { Broker } from '../../../src/broker/broker.js';
import { Account } from '../../../src/broker/budgets.js';
import { resolveModel } from '../../../src/broker/providers/models.js';
import { StreamError } from '../../../src/core/errors.js';
import { limitFailure } from '../../../src/core/limit-message.js';
import { jobOf } from '../../../src/eval/testbed/tasks.js';
import { inEvalTerms } from '../../../src/eval/wording.js';

const KEY = 'sk-ant-0123456789abcdefghij';
const broker = new Broker({ ANTHROPIC_API_KEY: KEY });
const refuseKey = (fields, paths = []) =>
  broker.refuseKeys(jobOf({ id: 'task' }, fields), { pathsHolding: async () => paths });
const stoppedBy = (limit) => new StreamError('limit', ...limitFailure('The agent was stopped', limit));

// The messages come from the code that makes them, so that a change of wording there shows here.
test.for([
  ['--model compatible/<name>', () => resolveModel({ model: 'compatible/' }, {})],
  [
    '--max-tokens',
    () =>
      broker.meter.checkPriced(
        { id: 'task', budget: { maxCostUsd: 1 } },
        { provider: 'compatible', model: 'own' },
      ),
  ],
  ['The agent has used', () => new Account('stream', { maxTokens: 5 }).exhausted('maxTokens')],
  ['out of memory', () => stoppedBy('memory')],
  ['out of time', () => stoppedBy('time')],
  ['problem_statement of task', () => refuseKey({ plan: KEY })],
  ['setup of task', () => refuseKey({ setup: [KEY] })],
  ['a commit without it', () => refuseKey({}, ['config.py'])],
])('the message with "%s" names no part of a manifest', async ([expected, make]) => {
  const original = await Promise.resolve()
    .then(make)
    .catch((error) => error);
  expect(inEvalTerms(original)).toContain(expected);
  expect(inEvalTerms(original)).not.toMatch(/manifest|stream|(sandbox|budget)\.\w|timeoutMs/);
});

test("an engine's or a tool's own words stay", () => {
  const text = 'manifest unknown\nerror: failed to parse manifest at `/workspace/Cargo.toml`';
  expect(inEvalTerms(new StreamError('environment', text))).toBe(text);
});
