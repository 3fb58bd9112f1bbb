import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { manifestProject } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';

test('the events of a run are its audit trail', async () => {
  const command =
    'echo x > locked.txt; echo x > stray.txt; curl -s http://not-allowed.invalid/; echo done > mine.txt';
  await using mock = await mockAnthropic([
    { tools: [{ name: 'bash', input: { command } }] },
    'Done.',
    'Yes.',
  ]);
  const work = {
    owns: ['mine.txt'],
    plan: 'Write mine.txt.',
    verify: ['test -s mine.txt'],
    sandbox: { network: { allow: ['allowed.invalid'] } },
  };
  using project = manifestProject({ streams: { work } }, { 'locked.txt': 'locked\n' });

  await project.run({ env: mock.env });

  const hash = createHash('sha256').update('done\n').digest('hex');
  const expected = [
    { type: 'sandbox_started', phase: 'work', image: expect.stringMatching(/^(sha256:)?[0-9a-f]{64}$/) },
    {
      type: 'model_reply',
      model: 'anthropic/claude-sonnet-5-5',
      commands: [{ command }],
      usage: expect.any(Object),
    },
    { type: 'write_refused', path: 'locked.txt' },
    { type: 'connection', host: 'not-allowed.invalid', port: 80, allowed: false },
    { type: 'discarded', paths: ['stray.txt'] },
    { type: 'command_finished', phase: 'verify', command: 'test -s mine.txt', exitCode: 0 },
    {
      type: 'landed',
      artifact: [{ path: 'mine.txt', before: null, after: { type: 'file', size: 5, hash } }],
    },
  ];
  for (const event of expected)
    expect(project.events()).toContainEqual(
      expect.objectContaining({ ...event, streamId: 'work', time: expect.any(Number) }),
    );
});
