// What a power cut, a wrong clock or an unusual checkout leaves must never cost the user a file or repeat paid work.
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { manifestProject, preloading } from '../support/cli.js';
import { startServe } from '../support/server.js';
import { tempProject } from '../support/temp-project.js';

const LONG = Array.from({ length: 1000 }, (_, line) => `${line}\n`).join('');
const CHANGED = `${LONG}more\n`;
const append = (path) => ({ owns: [path], commands: [`echo more >> ${path}`] });
const listProject = (more = {}) =>
  manifestProject({ streams: { edit: append('list') }, ...more }, { list: LONG }, { git: true });

const hashOf = (content) => createHash('sha256').update(content).digest('hex');
const blobPath = (content) => `.orchex/runs/.state/blobs/${hashOf(content)}`;
const refusal = (text) => ({ stdout: '', stderr: expect.stringContaining(text) });

describe.concurrent('damaged content', () => {
  test('is taken from the tree for a run, an apply and the undo of each', async () => {
    using project = listProject();
    await project.run({ args: ['--dry-run'] });

    for (const [command, damage] of [
      ['apply', ''],
      ['run', ''],
      ['run', 'x'.repeat(LONG.length)],
    ]) {
      project.write(blobPath(LONG), damage);
      expect((await project.cli([command])).exitCode).toBe(0);
      expect(project.read('list')).toBe(CHANGED);
      expect((await project.cli(['rollback'])).exitCode).toBe(0);
      expect(project.read('list')).toBe(LONG);
    }
  });

  test('that the tree lacks stops apply, diff and rollback, whose remedies work', async () => {
    using project = listProject();
    await project.run({ args: ['--dry-run'] });
    project.write(blobPath(CHANGED), '');

    for (const command of ['apply', 'diff'])
      expect(await project.cli([command])).toMatchObject({
        exitCode: 3,
        ...refusal('content of list is damaged'),
      });
    expect(project.read('list')).toBe(LONG);
    expect((await project.run()).exitCode).toBe(0);

    project.write(blobPath(LONG), '');
    expect(await project.cli(['rollback'])).toMatchObject(refusal('version control'));
    expect(project.read('list')).toBe(CHANGED);
    project.git('checkout', 'list');
    expect((await project.cli(['rollback'])).exitCode).toBe(0);
  });

  test("comes from the server again, without new work, and the server's from the tree", async () => {
    await using server = await startServe();
    using project = listProject();
    const [remote, env] = [['--remote', server.url], server.clientEnv];
    const onServer = (ending) =>
      readdirSync(server.home.path('data'), { recursive: true }).filter((path) => path.endsWith(ending));
    await project.run({ args: ['--dry-run', ...remote], env });

    project.write(blobPath(CHANGED), 'x'.repeat(CHANGED.length));
    expect(await project.cli(['apply'], { env })).toMatchObject(refusal(`Add: --remote ${server.url}`));
    expect((await project.cli(['apply', ...remote], { env })).exitCode).toBe(0);
    expect(project.read('list')).toBe(CHANGED);
    await project.cli(['rollback']);

    for (const path of onServer(hashOf(LONG))) truncateSync(server.home.path(`data/${path}`));
    project.setManifest({ streams: { edit: { ...append('list'), approval: 'always' } } });
    expect((await project.run({ args: remote, env })).exitCode).toBe(4);
    const jobs = onServer('request.json');

    project.write(blobPath(CHANGED), '');
    expect(await project.run({ args: remote, env })).toMatchObject({
      exitCode: 4,
      stderr: expect.stringContaining('from the server again'),
    });
    expect([jobs.length, onServer('request.json')]).toEqual([2, jobs]);
    expect((await project.cli(['approve', ...remote], { env })).exitCode).toBe(0);
    expect(project.read('list')).toBe(CHANGED);
  });
});

const CUTS = {
  empty: () => '',
  'cut short': (text) => text.slice(0, text.length / 2),
  zeroed: (text) => '\0'.repeat(text.length),
  'cut after a line': (text) =>
    text.slice(0, text.indexOf('\n') + 1).replace(/^\{"formatVersion":1,.*/, '{"formatVersion":1}'),
};

describe.concurrent.each(Object.keys(CUTS))('a record that is %s', (kind) => {
  test('is named, repeats no work, takes back no other run, and its remedy works', async () => {
    using project = manifestProject({ streams: { early: append('early') } }, { early: '', list: LONG });
    await project.run();
    project.setManifest({ streams: { edit: append('list') } });
    const { runId } = await project.run();
    const [feature] = readdirSync(project.path('.orchex/runs/.state/features'));
    async function expectRefused(path, commands) {
      const file = project.path(`.orchex/runs/${path}`);
      const whole = readFileSync(file, 'utf8');
      writeFileSync(file, CUTS[kind](whole));
      for (const command of commands) {
        const { exitCode, stderr } = await project.cli([command]);
        expect([command, exitCode, stderr]).toEqual([
          command,
          2,
          expect.stringContaining(`${file} is empty, cut`),
        ]);
      }
      expect([project.read('early'), project.read('list')]).toEqual(['more\n', CHANGED]);
      return { file, whole };
    }

    const log = await expectRefused(`${runId}/events.jsonl`, ['rollback', 'logs']);
    writeFileSync(log.file, log.whole);

    const summary = await expectRefused(`${runId}/run.json`, ['status', 'rollback']);
    expect((await project.cli(['status', '--all'])).stdout).toMatch(/damaged.*\n.*complete/);
    rmSync(summary.file);
    expect(JSON.parse((await project.cli(['status', '--json'])).stdout)).toEqual(JSON.parse(summary.whole));

    await expectRefused(`.state/features/${feature}/edit.landed.json`, ['run']);
    await project.cli(['apply', '--stream', 'edit']);
    expect((await project.run()).streams.edit).toMatchObject({ status: 'complete', attempts: 0 });

    const progress = { formatVersion: 1, key: 'key', progress: { attemptId: 'edit', number: 1 } };
    project.write(
      `.orchex/runs/.state/features/${feature}/edit.progress.json`,
      `${JSON.stringify(progress)}\n`,
    );
    await expectRefused(`.state/features/${feature}/edit.progress.json`, ['run']);
  });
});

describe.concurrent('rollback', () => {
  test('takes back what was written last, whatever the clock says', async () => {
    using project = manifestProject({ streams: { a: append('a') } }, { a: '', b: '', c: '' });
    using ahead = preloading('const { now } = Date; Date.now = () => now() + 3_600_000;');
    const rollback = async () => JSON.parse((await project.cli(['rollback', '--json'])).stdout).filesChanged;
    const held = await project.run({ args: ['--dry-run'] });

    project.setManifest({ streams: { b: append('b') } });
    await project.run({ env: ahead.env });
    project.setManifest({ streams: { c: append('c') } });
    await project.run();
    expect(await rollback()).toEqual(['c']);

    await project.cli(['apply', held.runId]);
    expect(await rollback()).toEqual(['a']);
  });
});

describe.concurrent('the tree', () => {
  test('that has changed since verify gets a warning from apply, and is verified by the next run', async () => {
    const edit = { ...append('list'), verify: ['test ! -e new'] };
    using project = manifestProject({ streams: { edit } }, { list: LONG, edited: '1', gone: '1' });
    await project.run({ args: ['--dry-run'] });
    expect((await project.cli(['apply'])).stderr).toBe('');
    await project.cli(['rollback']);

    project.write('edited', '2');
    project.write('new', '');
    rmSync(project.path('gone'));
    expect(await project.cli(['apply'])).toMatchObject({
      exitCode: 0,
      stderr: expect.stringContaining('changed since this work was verified: edited, gone, new.'),
    });
    expect((await project.run()).combinedCheck.status).toBe('failed');
  });

  test('with uncommitted edits that a branch lacks gets a warning', async () => {
    using project = manifestProject({ streams: {} }, { list: LONG, edited: '1' }, { git: true });
    project.setManifest({ streams: { edit: { ...append('list'), verify: ['true'] } } });
    project.write('list', 'mine\n');
    project.write('.env', 'A=1');
    expect((await project.run({ args: ['--branch', 'one'] })).warnings).toEqual([]);

    project.write('edited', '22');
    expect((await project.run({ args: ['--branch', 'two'] })).warnings).toEqual([
      expect.stringContaining('that the branch lacks: edited.'),
    ]);
  });

  test('of a sparse checkout keeps the files that it leaves out, also in a submodule that is not checked out', async () => {
    const streams = {
      same: { owns: ['out/a'], commands: ['mkdir -p out; echo more >> out/a'] },
      file: { owns: ['away'], commands: ['echo more > away'] },
      module: { owns: ['in/lib/'], commands: ['mkdir -p in/lib; echo more > in/lib/a'] },
    };
    using project = manifestProject(
      { streams },
      { 'in/a': '1', 'out/a': LONG, 'away/a': '1' },
      { git: true },
    );
    using library = tempProject({ a: '1' }, { git: true });
    project.git('-c', 'protocol.file.allow=always', 'submodule', 'add', '-q', library.root, 'in/lib');
    project.git('commit', '-qm', 'library');
    project.git('submodule', 'deinit', '-q', '--all');
    project.git('sparse-checkout', 'set', 'in');

    const run = await project.run();

    expect(run.warnings).toContainEqual(expect.stringContaining('out/a, outside your sparse checkout'));
    expect(Object.values(run.streams).map(({ error }) => error)).toEqual(
      ['sparse-checkout add', 'sparse-checkout add', 'submodule update --init'].map((text) =>
        expect.stringContaining(text),
      ),
    );
    expect(project.git('status', '--porcelain')).toBe('');

    project.git('sparse-checkout', 'add', 'out');
    project.git('submodule', 'update', '-q', '--init');
    await project.run({ args: ['--stream', 'same', '--stream', 'module'] });
    expect([project.read('out/a'), project.read('in/lib/a')]).toEqual([CHANGED, 'more\n']);
  });
});

test('native Windows is refused before any work', async () => {
  using project = listProject();
  using windows = preloading("Object.defineProperty(process, 'platform', { value: 'win32' });");
  for (const command of ['run', 'check', 'apply', 'keys create team --data data'])
    expect(await project.cli(command.split(' '), { env: windows.env })).toMatchObject({
      exitCode: 3,
      ...refusal('WSL 2'),
    });
  expect(project.exists('.orchex/runs')).toBe(false);
});
