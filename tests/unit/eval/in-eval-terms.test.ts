import { expect, test } from 'vitest';
import { refuseModelKeys } from '../../../src/broker/broker.js';
import { Account } from '../../../src/broker/budgets.js';
import { checkPriced } from '../../../src/broker/prices.js';
import { resolveModel } from '../../../src/broker/providers/models.js';
import { limitMessage } from '../../../src/core/limit-message.js';
import { inEvalTerms } from '../../../src/eval/in-eval-terms.js';
import { testbedStream } from '../../../src/eval/testbed/testbed.js';

const KEY = 'sk-ant-0123456789abcdefghij';
const refuseKey = (fields, paths = []) =>
  refuseModelKeys(
    { stream: testbedStream({ id: 'task' }, fields), snapshot: { pathsHolding: async () => paths } },
    { ANTHROPIC_API_KEY: KEY },
  );

// The messages come from the code that makes them, so that a change of wording there shows here.
test.for([
  ['--model compatible/<name>', () => resolveModel({ model: 'compatible/' }, {})],
  ['--max-tokens', () => checkPriced([{ provider: 'compatible', model: 'own' }], { maxCostUsd: 1 })],
  ['The agent has used', () => new Account('stream', { maxTokens: 5 }).exhausted('maxTokens').message],
  ['out of memory', () => limitMessage('memory')],
  ['out of time', () => limitMessage('time')],
  ['problem_statement of task', () => refuseKey({ plan: KEY })],
  ['setup of task', () => refuseKey({ setup: [KEY] })],
  ['a commit without it', () => refuseKey({}, ['config.py'])],
])('the message with "%s" names no part of a manifest', async ([expected, make]) => {
  const original = await Promise.resolve()
    .then(make)
    .catch(({ message }) => message);
  expect(inEvalTerms(original)).toContain(expected);
  expect(inEvalTerms(original)).not.toMatch(/manifest|stream|(sandbox|budget)\.\w|timeoutMs/);
});

test("an engine's or a tool's own words stay", () => {
  const text = 'manifest unknown\nerror: failed to parse manifest at `/workspace/Cargo.toml`';
  expect(inEvalTerms(text)).toBe(text);
});
