import { rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { resolveImage } from '../../src/sandbox/docker/layers.js';
import { manifestProject } from '../support/cli.js';
import { testEngine, testEnv } from '../support/test-images.js';

const writes = (file, extra = {}) => ({ owns: [file], commands: [`echo ${file} >> ${file}`], ...extra });
const statuses = (run) =>
  Object.fromEntries(Object.entries(run.streams).map(([id, { status }]) => [id, status]));
const ran = (run) => Object.keys(run.streams).filter((id) => run.streams[id].attempts > 0);

describe.concurrent('run', () => {
  test('a stream sees its transitive deps and nothing else that has landed', async () => {
    const streams = {
      a: { owns: ['a.txt', 'old/'], commands: ['echo a > a.txt', 'rm -r old', 'sleep 1'] },
      // Its container starts while `a` sleeps, and gets a's files afterwards.
      b: {
        deps: ['a'],
        owns: ['b.txt'],
        commands: ['test ! -e old && ! echo x > a.txt && echo b.txt > b.txt'],
      },
      unrelated: writes('u.txt'),
      c: {
        deps: ['b'],
        owns: ['c.txt'],
        commands: ['test ! -e u.txt -a ! -e old', '! echo x > a.txt', 'cat a.txt b.txt > c.txt'],
        verify: ['test -s c.txt'],
      },
    };
    using project = manifestProject({ execution: { concurrency: 1 }, streams }, { 'old/file.txt': 'old\n' });

    const run = await project.run();

    expect(run, run.stderr).toMatchObject({
      exitCode: 0,
      formatVersion: 1,
      feature: 'test',
      status: 'complete',
      streams: {
        c: {
          status: 'complete',
          attempts: 1,
          filesChanged: ['c.txt'],
          discarded: [],
          verify: [{ command: 'test -s c.txt', exitCode: 0 }],
          tokensUsed: { input: 0, output: 0 },
        },
      },
      combinedCheck: { status: 'complete' },
    });
    expect(
      project
        .events()
        .filter(({ type }) => type === 'landed')
        .map(({ streamId }) => streamId),
    ).toEqual(['a', 'unrelated', 'b', 'c']);
    expect(project.read('c.txt')).toBe('a\nb.txt\n');
    expect(JSON.parse(project.record('run.json')).streams).toEqual(run.streams);
    expect(project.record('patches/c.patch')).toContain('+b.txt');
  });

  test('a failure lands nothing and blocks only its dependents; an optional one blocks none', async () => {
    const streams = {
      broken: writes('broken.txt', { verify: ['echo first; exit 3', 'echo second'] }),
      child: writes('child.txt', { deps: ['broken'] }),
      optional: {
        owns: ['optional.txt'],
        commands: ['touch optional.txt', 'false', 'echo unreached'],
        continueOnError: true,
        maxRetries: 1,
        retryDelay: 1,
      },
      after: writes('after.txt', { deps: ['optional'] }),
    };
    using project = manifestProject({ streams });

    const run = await project.run();

    expect(run.exitCode).toBe(1);
    expect(statuses(run)).toEqual({
      broken: 'failed',
      child: 'blocked',
      optional: 'failed',
      after: 'complete',
    });
    expect(run.streams.broken.verify.map(({ exitCode }) => exitCode)).toEqual([3, 0]);
    expect(run.streams.broken.error).toMatch(/exit code 3.\nfirst/);
    expect(run.streams.optional.attempts).toBe(2);
    expect(project.record('logs/optional.log')).not.toContain('unreached');
    expect(['broken.txt', 'child.txt', 'optional.txt', 'after.txt'].filter(project.exists)).toEqual([
      'after.txt',
    ]);

    project.setManifest({ streams: { optional: streams.optional, after: streams.after } });
    expect(await project.run()).toMatchObject({
      exitCode: 0,
      status: 'complete',
      streams: { after: { attempts: 0 } },
    });
  });

  test('a second run skips what has landed, until it is changed, undone or forced', async () => {
    const streams = { a: writes('a.txt'), b: writes('b.txt', { deps: ['a'] }), c: writes('c.txt') };
    using project = manifestProject({ streams });
    await project.run();

    project.write('c.txt', 'my own edit\n');
    const withoutEngine = await project.run({ env: { DOCKER_HOST: `unix://${project.path('none.sock')}` } });
    expect([withoutEngine.exitCode, ran(withoutEngine)]).toEqual([0, []]);

    rmSync(project.path('b.txt'));
    expect(ran(await project.run())).toEqual(['b']);
    project.setManifest({ streams: { ...streams, a: writes('a.txt', { verify: ['true'] }) } });
    expect(ran(await project.run())).toEqual(['a', 'b']);
    expect(statuses(await project.run({ args: ['--stream', 'c'] }))).toEqual({
      a: 'skipped',
      b: 'skipped',
      c: 'complete',
    });
    expect(ran(await project.run({ args: ['--force'] }))).toEqual(['a', 'b', 'c']);
    expect(project.read('c.txt')).toBe('my own edit\nc.txt\nc.txt\n');
  });

  test('streams that pass alone and break together fail the run, and the message undoes them', async () => {
    const verify = ['! test -e a.txt -a -e b.txt'];
    using project = manifestProject(
      { streams: { a: writes('a.txt', { verify }), b: writes('b.txt', { verify }) } },
      {},
      { git: true },
    );

    const run = await project.run();

    expect(run).toMatchObject({
      exitCode: 1,
      status: 'failed',
      combinedCheck: { status: 'failed', verify: [{ exitCode: 1 }] },
    });
    expect((await project.run()).exitCode).toBe(1);
    await project.cli([/orchex-sandbox (\w+)/.exec(run.combinedCheck.error)[1]]);
    expect(project.git('status', '--porcelain')).toBe('');
  });

  test('a verify command that rewrites an owned file fails the stream', async () => {
    using project = manifestProject({
      streams: { a: writes('a.txt', { verify: ['echo fixed > a.txt', 'grep fixed a.txt'] }) },
    });

    expect((await project.run()).streams.a.error).toContain(
      'changed a.txt, so what passed is not what would land',
    );
    expect(project.exists('a.txt')).toBe(false);
  });

  test('a cached snapshot never serves a stale file', async () => {
    const many = Object.fromEntries(
      Array.from({ length: 400 }, (_, index) => [`many/${index}.txt`, `${index}`]),
    );
    const look = {
      owns: ['seen.txt'],
      commands: ['grep -r . watch | sort > seen.txt; ls watch >> seen.txt'],
    };
    const watched = {
      'watch/edited': '1',
      'watch/gone/file': '1',
      'watch/to-folder': '1',
      'watch/to-file/file': '1',
    };
    using project = manifestProject({ streams: { look } }, { ...many, ...watched });
    expect((await project.run()).stderr).toContain('Saving a snapshot');

    for (const name of ['gone', 'to-folder', 'to-file'])
      rmSync(project.path(`watch/${name}`), { recursive: true });
    for (const name of ['edited', 'to-folder/file', 'to-file']) project.write(`watch/${name}`, '2');
    const run = await project.run({ args: ['--force'] });

    expect(run.stderr).not.toContain('Saving a snapshot');
    expect(project.read('seen.txt')).toBe(
      'watch/edited:2\nwatch/to-file:2\nwatch/to-folder/file:2\nedited\nto-file\nto-folder\n',
    );
  });

  test('memory, pids and time limits hold, and each is named with its setting', async () => {
    const streams = {
      memory: { sandbox: { memory: '128m' }, commands: ['python3 -c "b = b\'x\' * 2**29"'] },
      pids: {
        sandbox: { pids: 48 },
        commands: [
          "python3 -c \"import subprocess; [subprocess.Popen(['sleep', '60']) for _ in range(200)]\"",
        ],
      },
      time: { timeoutMs: 1000, commands: ['echo before; sleep 600'] },
      cpu: {
        sandbox: { cpus: 0.5 },
        commands: ['cat /sys/fs/cgroup/cpu.max /sys/fs/cgroup/cpu/cpu.cfs_quota_us | grep -w 50000'],
      },
    };
    using project = manifestProject({ streams });

    expect((await project.run()).streams).toMatchObject({
      memory: { errorCategory: 'limit', error: expect.stringContaining('sandbox.memory') },
      pids: { errorCategory: 'limit', error: expect.stringContaining('sandbox.pids') },
      time: { errorCategory: 'timeout', error: expect.stringMatching(/timeoutMs\).\nbefore/) },
      cpu: { status: 'complete' },
    });
  });

  test('a Dockerfile from the project gives the image', async () => {
    const base = await resolveImage(await testEngine(), {}, { root: '.', env: testEnv(), onProgress() {} });
    const files = {
      'box/Dockerfile': `FROM ${base.reference}\nCOPY box/tool.txt /opt/tool.txt\n`,
      'box/tool.txt': 'from the image\n',
    };
    const streams = { a: { owns: ['a.txt'], commands: ['cp /opt/tool.txt a.txt'] } };
    using project = manifestProject({ sandbox: { dockerfile: 'box/Dockerfile' }, streams }, files);

    expect((await project.run()).exitCode).toBe(0);
    expect(project.read('a.txt')).toBe('from the image\n');
  });

  test('bad arguments exit 2, and a bad environment 3, before anything runs', async () => {
    using project = manifestProject({
      streams: { a: writes('a.txt'), b: { owns: ['b.txt'], plan: 'Write the word hello to b.txt.' } },
    });
    const noEngine = { DOCKER_HOST: `unix://${project.path('none.sock')}` };

    expect(await project.run({ args: ['--stream', 'z'] })).toMatchObject({
      exitCode: 2,
      stderr: expect.stringContaining('Its streams are: a, b'),
    });
    expect(await project.run({ args: ['--nonsense'] })).toMatchObject({ exitCode: 2 });
    expect(await project.run()).toMatchObject({
      exitCode: 3,
      stderr: expect.stringContaining('ANTHROPIC_API_KEY'),
    });
    expect(await project.run({ args: ['--stream', 'a'], env: noEngine })).toMatchObject({
      exitCode: 3,
      stderr: expect.stringContaining('none.sock'),
    });
    expect(project.exists('a.txt')).toBe(false);
  });
});
