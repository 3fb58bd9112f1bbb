import { appendFileSync, readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { CONTINUATION_HEADING, SUMMARY_HEADING } from '../../src/protocol/agent.js';
import { agentProject, bash } from '../support/agent-project.js';

test('an agent that is killed after a summary, in the middle of an append, goes on from its last turn', async () => {
  const replies = [
    bash('echo one > notes/one'),
    { ...bash('echo two > notes/two'), usage: { input: 990_000, output: 10 } },
    'Two notes are written.',
    bash('echo three > notes/three'),
    () => (first.kill('SIGKILL'), { text: 'Never heard.', hang: true }),
    'Done.',
  ];
  const agent = {
    plan: 'Write three notes.',
    owns: ['notes/'],
    verify: ['cat notes/one notes/two notes/three'],
  };
  await using project = await agentProject(
    { streams: { agent } },
    () => (typeof replies[0] === 'function' ? replies.shift()() : replies.shift()),
    { files: { 'notes/none': '' } },
  );
  const first = project.start('run');
  await first;

  expect(await project.shown('diff', 'agent')).toMatch(/\+one.*\+three.*\+two/s);
  const features = '.orchex/runs/.state/features';
  const file = `${features}/${readdirSync(project.path(features))[0]}/agent.progress.json`;
  // The plan opens each of the two conversations, and is written for neither a second time.
  expect(project.read(file).split('Write three notes.').length - 1).toBe(2);
  appendFileSync(project.path(file), '{"fields":[["progress",{"fie');
  const second = await project.json('run');

  expect([second.exitCode, project.mock.rejections], second.stderr).toEqual([0, []]);
  const { requests } = project.mock;
  expect(requests[2].lastUserText).toContain(SUMMARY_HEADING);
  expect(requests[5].firstUserText).toContain(CONTINUATION_HEADING);
  expect(requests[5].body.messages).toEqual(requests[4].body.messages);
  expect(project.read('notes/three')).toBe('three\n');
});
