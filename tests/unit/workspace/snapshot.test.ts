import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { hashOf, readBlob } from '../../../src/workspace/blob-store.js';
import { executable, link, workbench } from './workbench.js';

afterEach(() => vi.unstubAllEnvs());

function commit(bench) {
  bench.git('add', '-A');
  bench.git('commit', '-qm', 'more');
}

describe.each(['git', 'no commit', 'no repository', 'no git program'])('with %s', (kind) => {
  function project(files) {
    const bench = workbench(files, { git: kind === 'git' });
    if (kind === 'git') commit(bench);
    else if (kind !== 'no repository') bench.git('init', '-q');
    if (kind === 'no git program') vi.stubEnv('PATH', bench.outside.root);
    return bench;
  }

  test('holds the files on disk, and no ignored, hidden, reserved or .env file', async () => {
    const absent = ['x.log', 'sub/own', '.env', 'sub/.env.local', '.orchex/run', 'secrets/key', 'deleted'];
    using bench = project({
      ...Object.fromEntries(absent.map((path) => [path, 'x'])),
      '.gitignore': '*.log\n',
      'sub/.gitignore': 'own\n!kept.log\n',
      'sub/kept.log': '',
      '.env.example': '',
      'run.sh': executable('old'),
      out: link('/nowhere'),
    });
    rmSync(bench.path('deleted'));
    bench.put({ 'run.sh': executable('edited'), 'né w\n.txt': '' });
    const { tree, source } = await bench.snapshot({ hide: ['secrets'] });
    expect([...tree.keys()]).toEqual([
      '.env.example',
      '.gitignore',
      'né w\n.txt',
      'out',
      'run.sh',
      'sub/.gitignore',
      'sub/kept.log',
    ]);
    expect(tree.get('run.sh')).toEqual({
      type: 'executable',
      mtime: expect.any(Number),
      size: 6,
      hash: hashOf(Buffer.from('edited')),
    });
    expect(String(source.open(tree.get('out')))).toBe('/nowhere');
    expect(bench.blobs.has(tree.get('out').hash)).toBe(true);
  });

  test('brings in ignored paths that are included or owned outright', async () => {
    const files = [
      'vendor/a',
      'vendor/.env',
      'vendor/key',
      'dist/a',
      'src/a.log',
      'b.log',
      ':c.log',
      'build/a',
    ];
    using bench = project({
      ...Object.fromEntries(files.map((path) => [path, ''])),
      '.gitignore': 'vendor/\ndist/\nbuild/\n*.log',
    });
    const settings = {
      include: ['vendor/'],
      hide: ['**/key'],
      owns: ['dist/', 'src/', '{b,:c}.log', '**', 'new/'],
    };
    expect(await bench.paths(settings)).toEqual(['.gitignore', ':c.log', 'b.log', 'dist/a', 'vendor/a']);
  });

  test('does not follow a link that replaced a folder, and sees a folder that replaced a file', async () => {
    using bench = project({ 'folder/file': '', file: '' });
    bench.outside.write('file', 'private');
    for (const path of ['folder', 'file']) rmSync(bench.path(path), { recursive: true });
    bench.put({ folder: link(bench.outside.root), 'file/inner': '' });
    expect(await bench.paths({ include: ['folder/file'], owns: ['folder/file'] })).toEqual([
      'file/inner',
      'folder',
    ]);
  });

  test('warns of a name that is not UTF-8', async () => {
    using bench = project({ a: '' });
    writeFileSync(Buffer.from(bench.path('caf\xe9'), 'latin1'), '');
    const { tree, warnings } = await bench.snapshot();
    expect([...tree.keys()]).toEqual(['a']);
    expect(warnings).toContainEqual(expect.stringMatching(/^caf.* not UTF-8/));
    expect(warnings.slice(1)).toEqual(
      kind === 'no git program' ? [expect.stringContaining('git is missing')] : [],
    );
  });
});

test('skips pipes, and dependencies where git is not there to ask', async () => {
  using bench = workbench({ a: '', 'node_modules/x/a': '', '.venv/a': '', 'p/__pycache__/a': '' });
  execFileSync('mkfifo', [bench.path('pipe')]);
  expect(await bench.paths()).toEqual(['a']);
});

test('takes in submodules and nested repositories by their own rules', async () => {
  using library = workbench({ 'lib.c': '', '.gitignore': 'out/' }, { git: true });
  commit(library);
  using bench = workbench({}, { git: true });
  for (const name of ['module', 'unused'])
    bench.git('-c', 'protocol.file.allow=always', 'submodule', 'add', library.root, name);
  commit(bench);
  bench.git('submodule', 'deinit', 'unused');
  bench.git('init', '-q', 'nested');
  bench.put({ 'module/out/a': '', 'nested/a': '', 'nested/b': '', 'nested/.git/info/exclude': 'b' });
  const expected = ['.gitmodules', 'module/.gitignore', 'module/lib.c', 'nested/a'];
  expect(await bench.paths()).toEqual(expected);
  expect(await bench.paths({ owns: ['module/out/'] })).toEqual([...expected, 'module/out/a'].sort());
  expect(await bench.paths({ root: bench.path('unused') })).toEqual([]);
});

test('works in a subfolder, an ignored folder, a worktree and a sparse checkout', async () => {
  using bench = workbench(
    { '.gitignore': 'tmp/\n*.log', 'app/a': '', 'app/a.log': '', 'lib/b': '', 'tmp/p/c': '' },
    { git: true },
  );
  commit(bench);
  expect(await bench.paths({ root: bench.path('app') })).toEqual(['a']);
  expect(await bench.paths({ root: bench.path('tmp/p') })).toEqual(['c']);
  expect(await bench.paths({ root: bench.path('tmp') })).toEqual(['p/c']);
  const root = bench.outside.path('worktree');
  bench.git('worktree', 'add', '-q', root);
  expect(await bench.paths({ root })).toEqual(['.gitignore', 'app/a', 'lib/b']);
  bench.git('-C', root, 'sparse-checkout', 'set', '--sparse-index', 'app');
  expect(await bench.paths({ root })).toEqual(['.gitignore', 'app/a']);
});

test('git runs no program of the project, ignores GIT_ variables and leaves the index alone', async () => {
  using bench = workbench({ a: '', '.gitattributes': '* filter=mark' }, { git: true });
  commit(bench);
  const mark = executable(`#!/bin/sh\ntouch ${bench.outside.path('ran')}\n`);
  bench.put({ '.git/mark': mark, '.git/bin/git': mark, '.git/hooks/post-index-change': mark, a: 'edited' });
  for (const key of ['core.fsmonitor', 'filter.mark.clean'])
    bench.git('config', key, bench.path('.git/mark'));
  const index = readFileSync(bench.path('.git/index'));
  vi.stubEnv('PATH', `${bench.path('.git/bin')}:${process.env.PATH}`);
  vi.stubEnv('GIT_INDEX_FILE', bench.path('a'));
  expect(await bench.paths()).toEqual(['.gitattributes', 'a']);
  expect(bench.outside.exists('ran')).toBe(false);
  expect(readFileSync(bench.path('.git/index'))).toEqual(index);
  vi.unstubAllEnvs();
  bench.git('status');
  expect(bench.outside.exists('ran')).toBe(true);
});

test('a .env file enters only if git tracks it and `include` names it, and the others are named', async () => {
  using bench = workbench({ '.env.test': '', 'app/.env.ci': '', 'quiet.env': '' }, { git: true });
  bench.git('add', '.');
  bench.put({ '.env': 'SECRET=1', '.env.local': '' });

  const { tree, warnings } = await bench.snapshot({
    include: ['.env.test', '.env', 'app/'],
    hide: ['quiet.env'],
  });

  expect([...tree.keys()]).toEqual(['.env.test']);
  expect(warnings).toEqual([
    expect.stringMatching(/^\.env is left out.*git does not track/),
    expect.stringMatching(/^No sandbox gets app\/\.env\.ci, since/),
  ]);
});

test('stops when git cannot say what is ignored', async () => {
  using bench = workbench({ a: '' }, { git: true });
  bench.write('.git/index', 'damaged');
  await expect(bench.snapshot()).rejects.toThrow('Make `git status` work');
});

test('the cache sees an edit that keeps size and mtime, and may be damaged', async () => {
  using bench = workbench();
  const hashAfter = async (content) => {
    bench.write('a', content);
    utimesSync(bench.path('a'), 1000, 1000);
    await setTimeout(80);
    return (await bench.snapshot()).tree.get('a').hash;
  };
  const first = await hashAfter('one');
  const second = await hashAfter('two');
  expect(second).toBe(hashOf(Buffer.from('two')));
  const cache = `cache/${readdirSync(bench.outside.path('cache'))[0]}`;
  expect(bench.outside.read(cache)).toContain(second);
  bench.outside.write(cache, bench.outside.read(cache).replace(second, first));
  expect((await bench.snapshot()).tree.get('a').hash).toBe(second);
});

test.each([10, 3_000_000])('serves %i bytes as they were, or not at all', async (size) => {
  using bench = workbench({
    pinned: 'p'.repeat(size),
    loose: 'l'.repeat(size),
    twin1: 't'.repeat(size),
    twin2: 't'.repeat(size),
  });
  const { tree, source, pin } = await bench.snapshot();
  await pin([tree.get('pinned')]);
  bench.put({ pinned: 'x', loose: 'x'.repeat(size), twin1: 'x' });
  for (const path of ['pinned', 'twin1'])
    expect(hashOf(await readBlob(source, tree.get(path)))).toBe(tree.get(path).hash);
  await expect(readBlob(source, tree.get('loose'))).rejects.toThrow('loose changed after the snapshot');
  await expect(pin([tree.get('loose')])).rejects.toThrow('loose changed after the snapshot');
});
