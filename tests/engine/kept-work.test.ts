// Paid work outlasts a corrected manifest, feedback, the user's own edits and a failed combined check.
import { execaCommand } from 'execa';
import { describe, expect, test } from 'vitest';
import { agentProject, bash, byPlan, giveUp } from '../support/agent-project.js';

const LINES = Array.from({ length: 40 }, (_, index) => `line ${index + 1}\n`).join('');
const FILES = { 'a.txt': LINES, 'b.txt': 'old\n' };
const agent = (word, more) => ({
  plan: `Carry out ${word} in the files that it needs.`,
  owns: ['a.txt'],
  ...more,
});
const firstLine = bash('sed -i "1s/.*/agent/" a.txt');
const withLine = (text, number, line) => text.replace(`line ${number}\n`, `${line}\n`);
const noHealing = { selfHealing: { enabled: false } };

describe.concurrent('a changed manifest', () => {
  test('a corrected verify goes on from the files, and leaves out with a patch what is no longer owned', async () => {
    const replies = [
      bash('echo one > a.txt; echo two > b.txt'),
      'Done.',
      bash('cat a.txt b.txt'),
      'Still done.',
    ];
    const stream = agent('ALPHA', { owns: ['a.txt', 'b.txt'], verify: ['grep one typo.txt'] });
    await using project = await agentProject({ metadata: noHealing, streams: { s: stream } }, replies, {
      files: FILES,
    });
    expect((await project.json('run')).exitCode).toBe(1);

    project.setManifest({ streams: { s: agent('ALPHA', { verify: ['grep one a.txt'] }) } });
    const { exitCode, stdout, stderr } = await project.start('run');

    expect([exitCode, project.read('a.txt'), project.read('b.txt')], stderr).toEqual([0, 'one\n', 'old\n']);
    const [, , told, last] = project.mock.requests;
    expect(told.lastUserText).toMatch(
      /verify commands are now: grep one a\.txt[^]*no longer owns them: b\.txt[^]*typo\.txt/,
    );
    expect([told.turn, last.lastToolResults[0].output]).toEqual([2, expect.stringContaining('one\nold')]);
    expect(project.read(/is kept in (\S+\.patch)/.exec(stdout)[1])).toContain('+two');
  });

  test('a dependency that lands again is named, a new plan starts over, and so does --force', async () => {
    const stuck = [firstLine, giveUp('The input is wrong.')];
    const replies = [...stuck, giveUp('Still wrong.'), ...stuck, 'Nothing to do.'];
    const manifest = (word, more, plan = 'ALPHA') => ({
      streams: {
        dep: { owns: ['b.txt'], commands: [`echo ${word} > b.txt`] },
        s: agent(plan, { deps: ['dep'], ...more }),
      },
    });
    await using project = await agentProject(manifest('first'), replies, { files: FILES });
    await project.start('run');

    project.setManifest(manifest('second'));
    await project.start('run');
    expect(project.mock.requests[2].lastUserText).toContain(
      'The work that yours builds on (dep) has changed',
    );
    expect(await project.shown('diff', 's')).toContain('+agent');

    project.setManifest(manifest('second', {}, 'BETA'));
    expect((await project.start('run')).stderr).toMatch(/It starts over.* is kept in \S+\.patch/);

    project.setManifest(manifest('second', { verify: ['true'] }, 'BETA'));
    expect((await project.start('run', '--force')).exitCode).toBe(0);
    expect([project.mock.requests.map(({ turn }) => turn), project.read('a.txt')]).toEqual([
      [0, 1, 2, 0, 1, 0],
      LINES,
    ]);
  });
});

describe.concurrent('continue', () => {
  test('a failed stream goes on, and the approver and the reviewer then see its whole change', async () => {
    const passed = 'VERDICT: APPROVE';
    const replies = [
      firstLine,
      giveUp('Which word?'),
      'Kept it.',
      passed,
      bash('echo two > b.txt'),
      'Added.',
      passed,
    ];
    const stream = agent('ALPHA', {
      owns: ['a.txt', 'b.txt'],
      checks: { review: true },
      approval: { diff: true },
    });
    await using project = await agentProject({ streams: { s: stream } }, replies, { files: FILES });
    expect((await project.start('run')).stdout).toContain('continue s "…"');

    const first = await project.json('continue', 's', 'That word is right.');
    expect(first.exitCode, first.stderr).toBe(4);
    await project.start('approve');
    const second = await project.json('continue', 's', 'Do b.txt too.');

    expect(second.exitCode, second.stderr).toBe(4);
    expect(project.mock.requests.at(-1).firstUserText).toMatch(/Do b\.txt too[^]*\+agent[^]*\+two/);
    expect(project.record('patches/s.patch')).toMatch(/\+agent[^]*\+two/);
    expect((await project.start('approve')).exitCode).toBe(0);
    await project.cli(['rollback']);
    expect([project.read('a.txt'), project.read('b.txt')]).toEqual([withLine(LINES, 1, 'agent'), 'old\n']);
  });

  test('says why it cannot', async () => {
    await using project = await agentProject(
      { streams: { s: agent('ALPHA'), c: { commands: ['true'] } } },
      [],
    );
    for (const [stream, message, error] of [
      ['s', 'More.', 'has not been started yet'],
      ['s', ' ', 'The feedback is empty'],
      ['c', 'More.', 'has no plan'],
      ['x', 'More.', 'has no stream x'],
    ])
      expect(await project.start('continue', stream, message)).toMatchObject({
        exitCode: 2,
        stderr: expect.stringContaining(error),
      });
  });
});

describe.concurrent.each([
  ['local', undefined],
  ['remote', {}],
])('%s', (_, policy) => {
  test('a conflict offers apply --merge, which verifies the merged tree before it lands', async () => {
    const edit = (word) => project.write('a.txt', withLine(LINES, 40, word));
    const script = byPlan({ ALPHA: [firstLine, () => (edit('broken'), 'Done.')] });
    const streams = { s: agent('ALPHA', { verify: ['! grep broken a.txt'] }) };
    await using project = await agentProject({ streams }, script, { files: FILES, policy });

    const { error } = (await project.json('run')).streams.s;
    const remedy = /orchex-sandbox (apply --merge.*)/.exec(error)[1].split(' ');
    const failed = await project.start(...remedy);
    expect([failed.exitCode, project.read('a.txt')], failed.stderr).toEqual([
      1,
      withLine(LINES, 40, 'broken'),
    ]);

    edit('mine');
    const merged = await project.start(...remedy);
    expect(project.read('a.txt'), merged.stderr).toBe(withLine(withLine(LINES, 40, 'mine'), 1, 'agent'));
    expect((await project.json('run')).streams.s).toMatchObject({ status: 'complete', attempts: 0 });
    await project.cli(['rollback']);
    expect([project.read('a.txt'), project.mock.requests.length]).toEqual([withLine(LINES, 40, 'mine'), 2]);
  });

  test('a failed combined check is repaired by a stream that owns what the two own', async () => {
    const script = byPlan({
      'together they fail': [bash('echo 81 > b.txt; echo x > c.txt'), 'Moved one port.', 'Yes.'],
      ALPHA: [bash('echo 80 > a.txt'), 'Done.'],
      BETA: [bash('echo 80 > b.txt'), 'Done.'],
    });
    const verify = ['! cmp a.txt b.txt'];
    const streams = { a: agent('ALPHA', { verify }), b: agent('BETA', { owns: ['b.txt'], verify }) };
    await using project = await agentProject({ streams }, script, {
      files: { ...FILES, 'c.txt': '' },
      policy,
    });

    const run = await project.json('run');

    expect(run, run.stderr).toMatchObject({
      exitCode: 0,
      combinedCheck: { status: 'complete' },
      streams: { combined: { status: 'complete', filesChanged: ['b.txt'], refusedWrites: ['c.txt'] } },
    });
    expect(['a.txt', 'b.txt', 'c.txt'].map(project.read)).toEqual(['80\n', '81\n', '']);
    expect([(await project.json('run')).exitCode, project.mock.requests.length]).toEqual([0, 7]);
    await project.cli(['rollback']);
    expect(['a.txt', 'b.txt'].map(project.read)).toEqual([LINES, 'old\n']);
  });
});

test.concurrent('after a conflict, run has the agent go on from its work, merged with the edit', async () => {
  const script = byPlan({
    ALPHA: [firstLine, () => (project.write('a.txt', withLine(LINES, 40, 'mine')), 'Done.'), 'It fits.'],
  });
  await using project = await agentProject({ streams: { s: agent('ALPHA') } }, script, { files: FILES });
  expect((await project.json('run')).streams.s.errorCategory).toBe('conflict');
  expect((await project.json('run')).exitCode).toBe(0);
  expect(project.read('a.txt')).toBe(withLine(withLine(LINES, 40, 'mine'), 1, 'agent'));
});

test.concurrent('edits of the same line cannot be merged, and the remedy applies the rest', async () => {
  const streams = { s: { owns: ['a.txt', 'b.txt'], commands: ['sed -i "1s/.*/stream/" a.txt b.txt'] } };
  await using project = await agentProject({ streams }, [], { files: FILES, git: true });
  await project.start('run', '--dry-run');
  project.write('a.txt', withLine(LINES, 1, 'mine'));

  const offered = /orchex-sandbox (apply --merge.*)/.exec((await project.start('apply')).stderr)[1];
  const { exitCode, stdout } = await project.start(...offered.split(' '));
  expect([exitCode, project.read('b.txt')]).toEqual([1, 'old\n']);

  await execaCommand(/git apply --reject \S+/.exec(stdout)[0], { cwd: project.root, reject: false });
  expect(['a.txt', 'b.txt'].map(project.read)).toEqual([withLine(LINES, 1, 'mine'), 'stream\n']);
  expect(project.read('a.txt.rej')).toContain('+stream');
});

test.concurrent(
  'a repair that fails has the limits of any stream, and the run suggests nothing that fails again',
  async () => {
    const script = byPlan({
      'together they fail': [bash('echo 80 > a.txt'), 'I see no fault.'],
      ALPHA: [bash('echo 80 > a.txt'), 'Done.'],
    });
    const verify = ['! cmp a.txt b.txt'];
    const streams = {
      a: agent('ALPHA', { verify }),
      b: { owns: ['b.txt'], commands: ['echo 80 > b.txt'], verify },
    };
    await using project = await agentProject(
      { metadata: { selfHealing: { maxAttempts: 2 } }, streams },
      script,
      {
        files: FILES,
      },
    );

    const { exitCode, stdout } = await project.start('run');

    expect([exitCode, project.mock.requests.length, project.mock.rejections]).toEqual([1, 4, []]);
    expect(stdout).toMatch(/combined +failed[^]*orchex-sandbox rollback/);
    expect(stdout).not.toMatch(/orchex-sandbox run\b/);
  },
);
