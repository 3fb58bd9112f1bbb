import { expect, test } from 'vitest';
import { currentConversation } from '../../../../src/protocol/agent.js';
import { agentHarness, reply } from '../agent-harness.js';

const write = (path, content = 'x') => ['write_file', { path, content }];
const long = { ...reply('', [write('src/a', 'x'.repeat(50_000))]), isLong: true };

test.each([
  ['no longer fits', reply('', [], 'context_full')],
  ['is answered with a tool call', reply('Hm', [write('src/b')])],
])('a bounded digest stands in when the request for a summary %s', async (_, answer) => {
  using agent = agentHarness();
  expect(await agent.run([long, answer, reply('Done.')])).toEqual({ finished: true, summary: 'Done.' });
  const [opening, ...rest] = currentConversation(agent.requests[2].messages);
  expect(rest).toEqual([]);
  expect(opening.text).toMatch(/Call: write_file \{"path":"src\/a".*Do it\./s);
  expect(opening.text.length).toBeLessThan(2000);
  expect(agent.exists('src/b')).toBe(false);
});

test('a summary that was paid for before an interruption is used', async () => {
  using first = agentHarness();
  await first.run([long, reply('Wrote src/a.'), reply('Done.')]);
  using second = agentHarness();
  const resume = { messages: first.requests[1].messages, reply: reply('Wrote src/a.') };
  await second.run([reply('Done.')], { resume });
  expect(second.requests).toEqual([first.requests[2]]);
});

test('a long conversation that has finished needs no summary', async () => {
  using agent = agentHarness();
  expect(await agent.run([{ ...reply('Done.'), isLong: true }])).toEqual({
    finished: true,
    summary: 'Done.',
  });
  expect(agent.requests).toHaveLength(1);
});
