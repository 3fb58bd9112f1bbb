import { expect, test } from 'vitest';
import { trajectoryOf } from '../../../src/eval/atif.js';
import { tempProject } from '../../support/temp-project.js';

const usage = { input: 100, output: 10, cacheRead: 60, cacheWrite: 0 };
const work = { turns: 2, tokensUsed: { ...usage, input: 200, output: 20 }, costUsd: 0.5, transcript: 't' };
const experiment = (name, system) => ({
  agent: { name, version: '1.2' },
  model: 'anthropic/m',
  effort: 'high',
  prompt: { template: '', system },
});

const say = (message) => ({ type: 'message', message });
const user = (text) => say({ role: 'user', text });
const call = (id, input = {}) => ({ id, name: 'bash', input });
const reported = (id) => say({ role: 'assistant', text: '', toolCalls: [call(id)] });
const result = (callId, isError = false) =>
  say({ role: 'tool', results: [{ callId, output: `out ${callId}`, isError }] });
const reply = (text, toolCalls = [], native) => ({
  type: 'reply',
  model: 'anthropic/m',
  reply: { message: { role: 'assistant', text, toolCalls, native }, stop: 'end', usage },
});

async function convert(lines, source = {}) {
  const text = lines.map((line) => (typeof line === 'string' ? line : JSON.stringify(line))).join('\n');
  using project = tempProject({ t: text });
  return JSON.parse(JSON.stringify((await trajectoryOf(project.path('t'), { work, ...source })) ?? null));
}

test("makes one step of each reply, with its calls' results", async () => {
  const timestamp = '2027-01-02T03:04:05.000Z';
  const lines = [
    user('Fix it.'),
    { ...reply('Looking.', [call('a', { command: 'ls' }), call('b', '{"cut')]), timestamp, costUsd: 0.25 },
    result('a'),
    result('b', true),
    { ...reply('Done.'), costUsd: null },
  ];
  const agent = { source: 'agent', model_name: 'anthropic/m', reasoning_effort: 'high', llm_call_count: 1 };
  const metrics = { prompt_tokens: 100, completion_tokens: 10, cached_tokens: 60 };
  expect(await convert(lines, { experiment: experiment('built-in', 'Be good.'), sessionId: 's' })).toEqual({
    schema_version: 'ATIF-v1.8',
    session_id: 's',
    agent: { name: 'orchex-sandbox', version: '1.2', model_name: 'anthropic/m' },
    steps: [
      { step_id: 1, source: 'system', message: 'Be good.' },
      { step_id: 2, source: 'user', message: 'Fix it.' },
      {
        step_id: 3,
        ...agent,
        timestamp,
        message: 'Looking.',
        tool_calls: [
          { tool_call_id: 'a', function_name: 'bash', arguments: { command: 'ls' } },
          { tool_call_id: 'b', function_name: 'bash', arguments: { input: '{"cut' } },
        ],
        observation: {
          results: [
            { source_call_id: 'a', content: 'out a' },
            { source_call_id: 'b', content: 'out b', extra: { is_error: true } },
          ],
        },
        metrics: { ...metrics, cost_usd: 0.25 },
      },
      { step_id: 4, ...agent, message: 'Done.', metrics },
    ],
    final_metrics: {
      total_prompt_tokens: 200,
      total_completion_tokens: 20,
      total_cached_tokens: 60,
      total_cost_usd: 0.5,
      total_steps: 4,
    },
  });
});

test.each([
  ['after their replies', '1 a A b B 2 c C 3'],
  ['before their replies', 'a b 1 A B c 2 C 3'],
  ['finished before the first reply', 'a A 1 b B 2 c C 3'],
  ['with a late result', '1 a b A 2 B c C 3'],
])("matches an outside agent's calls that are reported %s", async (_, order) => {
  const lines = order
    .split(' ')
    .map((each) =>
      /\d/.test(each) ? reply(each) : /[a-z]/.test(each) ? reported(each) : result(each.toLowerCase()),
    );
  const { steps, notes } = await convert(lines, { experiment: experiment('codex') });
  expect(
    steps.map(({ message, tool_calls = [], observation }) => [
      message,
      tool_calls.map((each) => each.tool_call_id).join(''),
      observation?.results.map((each) => each.source_call_id).join(''),
    ]),
  ).toEqual([
    ['1', 'ab', 'ab'],
    ['2', 'c', 'c'],
    ['3', '', undefined],
  ]);
  expect(notes).toContain('matched by order');
});

test.each([
  [[{ type: 'thinking', thinking: 'Hm.', signature: 'x' }, { type: 'redacted_thinking' }]],
  [[{ type: 'reasoning', summary: [{ type: 'summary_text', text: 'Hm.' }], encrypted_content: 'x' }]],
  [{ reasoning_content: 'Hm.' }],
  [{ reasoning: 'Hm.' }],
])('takes the reasoning from %j', async (content) => {
  const { steps } = await convert([reply('', [], { provider: 'any', content })]);
  expect(steps[0].reasoning_content).toBe('Hm.');
});

test('marks where a summary replaced the conversation', async () => {
  const { steps } = await convert([user('Fix it.'), user('# The work so far\nHalf.')]);
  expect(steps[1]).toMatchObject({
    source: 'system',
    extra: { context_management: { boundary: 'replace' } },
  });
});

test('goes on after a damaged line, and names no call that it lost', async () => {
  const { steps, notes, agent } = await convert([reply('1'), '{"type":"reply","rep', result('lost')]);
  expect(steps[0].observation.results).toEqual([{ content: 'out lost' }]);
  expect(notes).toContain('1 line that could not be read');
  expect(agent).toEqual({ name: 'orchex-sandbox', version: 'unknown', model_name: 'anthropic/m' });
});

test('gives nothing for a transcript that is empty or missing', async () => {
  using project = tempProject({});
  expect(await trajectoryOf(project.path('missing'), { work })).toBeUndefined();
  expect(await convert([])).toBeNull();
});
