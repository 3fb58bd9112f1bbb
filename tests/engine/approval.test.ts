import { execa } from 'execa';
import { describe, expect, test } from 'vitest';
import { packagePath } from '../../src/core/directories.js';
import { bash, requestAccess } from '../support/agent-project.js';
import { manifestProject, printed } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';

const writes = (file, lines = 1) => ({ owns: [file], commands: [`mkdir -p auth; seq ${lines} > ${file}`] });
const statuses = (run) =>
  Object.fromEntries(Object.entries(run.streams).map(([id, { status }]) => [id, status]));

async function verdict(project, args, env) {
  const { exitCode, stdout, stderr } = await project.cli([...args, '--json'], { env });
  return { exitCode, stderr, ...(stdout ? JSON.parse(stdout) : {}) };
}

function runInTerminal(project, env) {
  const inTerminal = 'import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))';
  const command = [process.execPath, packagePath('dist/cli.js'), '-C', project.root, 'run'];
  return execa('python3', ['-c', inTerminal, ...command], { reject: false, env });
}

describe.concurrent('approval', () => {
  test('diffs that meet a rule wait while others go on, and approve lands them', async () => {
    const streams = {
      small: writes('small.txt'),
      large: writes('large.txt', 6),
      auth: writes('auth/key.txt'),
      after: { ...writes('after.txt'), deps: ['auth'] },
    };
    using project = manifestProject({ approval: { lines: 5, paths: ['auth/'] }, streams });

    const waiting = await project.run();

    expect([waiting.exitCode, waiting.status]).toEqual([4, 'awaiting_approval']);
    expect(statuses(waiting)).toEqual({
      small: 'complete',
      large: 'awaiting_approval',
      auth: 'awaiting_approval',
      after: 'pending',
    });
    expect(waiting.streams.large.approval).toMatchObject({
      subject: 'diff',
      reason: 'it changes 6 lines, more than 5',
    });
    expect(project.exists('auth')).toBe(false);
    expect(await verdict(project, ['approve'])).toMatchObject({
      exitCode: 2,
      stderr: expect.stringContaining('large, auth'),
    });

    const approved = await verdict(project, ['approve', 'auth']);
    expect(statuses(approved)).toEqual({
      small: 'complete',
      large: 'awaiting_approval',
      auth: 'complete',
      after: 'complete',
    });
    expect(approved.streams.auth).toMatchObject({ attempts: 1, chain: [], filesChanged: ['auth/key.txt'] });

    const rejected = await verdict(project, ['reject', '--reason', 'Too long.']);
    expect(rejected).toMatchObject({
      exitCode: 1,
      streams: { large: { error: expect.stringContaining('Too long.') } },
    });
    expect(project.exists('large.txt')).toBe(false);
    expect((await verdict(project, ['approve'])).exitCode).toBe(2);
  });

  test('a plan is approved before any work, and the reason for a rejection feeds the agent', async () => {
    await using mock = await mockAnthropic([
      bash('echo early > notes.txt'),
      'I will shout.',
      'I will whisper.',
      bash('echo hello >> notes.txt'),
      'Done.',
      bash('echo please >> notes.txt'),
      'Made it polite.',
    ]);
    const streams = {
      notes: {
        owns: ['notes.txt'],
        plan: 'Greet the reader.',
        verify: ['grep hello notes.txt'],
        approval: { plan: true, diff: 'always' },
      },
    };
    using project = manifestProject({ streams }, { 'notes.txt': '' });

    expect((await project.run({ env: mock.env })).streams.notes).toMatchObject({
      approval: { subject: 'plan', plan: 'I will shout.' },
      refusedWrites: ['notes.txt'],
    });
    expect(
      (await verdict(project, ['reject', '--reason', 'Too loud.'], mock.env)).streams.notes.approval.plan,
    ).toBe('I will whisper.');
    expect((await verdict(project, ['approve'], mock.env)).streams.notes.approval.subject).toBe('diff');
    expect(
      (await verdict(project, ['reject', '--reason', 'Say please.'], mock.env)).streams.notes,
    ).toMatchObject({
      status: 'awaiting_approval',
      chain: [{ id: 'notes-fix-1', parentStreamId: 'notes' }],
    });
    expect(project.read('notes.txt')).toBe('');
    const run = await verdict(project, ['approve'], mock.env);

    expect(run, run.stderr).toMatchObject({
      exitCode: 0,
      streams: { notes: { attempts: 2 } },
      combinedCheck: { status: 'complete' },
    });
    expect(project.read('notes.txt')).toBe('hello\nplease\n');
    expect([2, 3, 5].map((index) => mock.requests[index].firstUserText)).toEqual(
      ['Too loud.', 'I will whisper.', 'Say please.'].map((text) => expect.stringContaining(text)),
    );
  });

  test('a terminal shows the diff as text, and asks', async () => {
    const commands = [String.raw`printf 'new \033[2J line\n' > a.txt`];
    using project = manifestProject({ approval: 'always', streams: { a: { owns: ['a.txt'], commands } } });
    const cli = runInTerminal(project);

    await printed({ stderr: cli.stdout }, 'Approve?');
    cli.stdin.write('y\n');
    const { exitCode, stdout } = await cli;

    expect([exitCode, project.exists('a.txt')]).toEqual([0, true]);
    expect(stdout).toContain('+new \\u001b[2J line');
  });

  test('a terminal shows a request for access as text, and grants it', async () => {
    const request = requestAccess({ paths: ['b.txt'], reason: 'It is \u001b[2Jneeded.' });
    await using mock = await mockAnthropic([request, bash('echo two > b.txt'), 'Done.']);
    using project = manifestProject({ streams: { s: { owns: ['a.txt'], plan: 'Write both files.' } } });
    const cli = runInTerminal(project, mock.env);

    await printed({ stderr: cli.stdout }, 'Grant?');
    cli.stdin.write('y\n');
    const { exitCode, stdout } = await cli;

    expect([exitCode, project.read('b.txt')]).toEqual([0, 'two\n']);
    expect(stdout).toContain('> It is \\u001b[2Jneeded.');
  });
});
