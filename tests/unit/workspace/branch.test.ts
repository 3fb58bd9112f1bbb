import { execFileSync } from 'node:child_process';
import { chownSync, cpSync, rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { commitToBranch, planBranch } from '../../../src/workspace/branch.js';
import { land } from '../../../src/workspace/landing.js';
import { tempProject } from '../../support/temp-project.js';
import { executable, link, NEW, OLD, workbench } from './workbench.js';

/** A repository in which the shell script `configure` has run before `files` were committed. */
function repository(files, configure = '') {
  const bench = workbench({}, { git: true });
  bench.put(files);
  const sh = (script) => execFileSync('sh', ['-ec', script], { cwd: bench.root, stdio: 'pipe' });
  sh(configure);
  bench.git('add', '-A');
  bench.git('commit', '-q', '--allow-empty', '-m', 'files');
  async function commit(artifacts, { owns = ['**'], root = bench.root, name = 'result' } = {}) {
    const commits = artifacts.map((artifact) => ({ message: 'Café\n', artifact }));
    return commitToBranch(await planBranch(root, name, owns), commits, bench.blobs);
  }
  return { ...bench, sh, commit };
}

const crlf = (...lines) => lines.map((line) => `${line}\r\n`).join('');
const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le');
const ROT13 = "git config filter.rot.clean 'tr a-z n-za-m'; git config filter.rot.smudge 'tr a-z n-za-m'";

describe.concurrent('a branch holds what `git add` stores', () => {
  test.for([
    ['every kind of change', OLD, { ...NEW, 'kept.txt': OLD['kept.txt'] }],
    [
      'odd names and a large file',
      {},
      { 'a "é".txt': 'é', ':(top)*': '1', '-n\nx': '2', large: 'x'.repeat(3e6) },
    ],
    [
      'eol=crlf',
      { '.gitattributes': '* text=auto eol=crlf\n', a: crlf(1, 2) },
      { a: crlf(1, 3), b: crlf(4) },
    ],
    ['core.autocrlf', { a: crlf(1, 2) }, { a: crlf(1, 3) }, 'git config core.autocrlf true'],
    [
      'CRLF that was committed before text=auto',
      { a: crlf(1, 2) },
      { a: crlf(1, 3) },
      "git add a; echo '* text=auto' > .git/info/attributes",
    ],
    [
      'attributes that the stream writes',
      { 'src/a': crlf(1) },
      { 'src/.gitattributes': '* text\n', 'src/a': crlf(2) },
    ],
    [
      'attributes that the stream deletes',
      { '.gitattributes': '* text\n' },
      { '.gitattributes': null, a: crlf(2) },
    ],
    [
      'an encoding and ident',
      { '.gitattributes': '*.rc working-tree-encoding=UTF-16\n*.c ident\n' },
      { 'a.rc': utf16('é\n'), 'a.c': '$Id: 1234 $\n' },
    ],
    [
      'core.fileMode=false',
      { a: executable('1') },
      { a: executable('2'), b: executable('3') },
      'git config core.fileMode false',
    ],
    [
      'an ignored file',
      { '.gitignore': 'dist\n', 'dist/old': '1' },
      { 'dist/old': '2', 'dist/new': '3' },
      'git add -f dist',
    ],
    [
      'a filter',
      { '.gitattributes': 'secret* filter=rot\n', secret: 'old' },
      { secret: 'new', 'secret %f': 'x' },
      ROT13,
    ],
    [
      "a filter that is the project's own script",
      { '.gitattributes': '*.md filter=own\n', 'bin/clean': executable('#!/bin/sh\ntr a-z A-Z\n') },
      { 'a.md': 'loud', link: link('a.md') },
      'git config filter.own.clean ./bin/clean',
    ],
    [
      'Git LFS, where a small file grows',
      { '.gitattributes': '*.bin filter=lfs -text\n', 'a.bin': 'small' },
      { 'a.bin': 'x'.repeat(3e6), 'new/b.bin': 'y'.repeat(2000) },
      'git lfs install --local',
    ],
    [
      'git-crypt',
      { '.gitattributes': 'secret* filter=git-crypt\n', secret: 'old' },
      { secret: 'new', secret2: 'more' },
      'git-crypt init',
    ],
  ])('%s', async ([title, files, changes, configure]) => {
    using bench = repository(files, configure);
    const changed = title === 'every kind of change' ? changes : { ...files, ...changes };
    const artifact = await bench.artifactTo(
      Object.fromEntries(Object.entries(changed).filter(([, file]) => file)),
      files,
    );
    using oracle = tempProject();
    cpSync(bench.root, oracle.root, { recursive: true, verbatimSymlinks: true });
    await land(oracle.root, artifact, {
      ...bench.landing,
      journalDirectory: bench.outside.path('journal'),
      permissionsFile: bench.outside.path('permissions.json'),
    });
    oracle.git('add', '-A');

    await bench.commit([artifact]);

    expect(bench.git('ls-tree', '-r', 'result')).toBe(
      oracle.git('ls-tree', '-r', oracle.git('write-tree').trim()),
    );
    expect(bench.git('status', '--porcelain')).toBe('');
    if (title.includes('LFS')) expect(bench.git('lfs', 'fsck', 'result')).toContain('OK');
  });
});

test('a branch gets a commit for each change, or is not made', async () => {
  using bench = repository({ 'app/a': '1', '.gitattributes': '* text\n' });
  const first = await bench.artifactTo({ a: crlf(2) }, { a: '1' });
  const second = await bench.artifactTo({ b: 'lost' }, {});
  const root = bench.path('app');

  await bench.commit([first, second], { root, name: 'whole' });
  bench.blobs.remove(second[0].after.hash);
  await expect(bench.commit([first, second], { root })).rejects.toThrow('could not write the branch result');

  expect(bench.git('branch', '--format=%(refname:short) %(subject)')).toBe('main files\nwhole Café\n');
  expect([bench.git('show', 'whole~:app/a'), bench.git('show', 'whole:app/b')]).toEqual(['2\n', 'lost']);
});

test('warns of what it leaves out, and of a filter that has no program', async () => {
  using bench = repository({ '.gitignore': '*.log\n', '.gitattributes': '*.ipynb filter=strip\n' });
  expect(await bench.commit([await bench.artifactTo({ 'a.log': '1', 'a.ipynb': '2' }, {})])).toEqual([
    expect.stringMatching(/git ignores.*a\.log/),
    expect.stringMatching(/no program.*a\.ipynb \(strip\)/),
  ]);
});

describe('nothing that a stream wrote runs', () => {
  const files = { '.gitattributes': '* filter=own\n', 'clean.sh': 'cat\n', a: '1' };

  test.each(['sh clean.sh', 'sh "$(git rev-parse --show-toplevel)/clean.sh"'])(
    'with the filter %s',
    async (command) => {
      using bench = repository(files, `git config filter.own.clean '${command}'`);
      const planted = `touch ${bench.outside.path('ran')}; cat\n`;

      await bench.commit([await bench.artifactTo({ ...files, 'clean.sh': planted, a: '2' }, files)]);
      expect(bench.git('show', 'result:clean.sh')).toBe(planted);

      // As an earlier run would have landed it.
      bench.write('clean.sh', planted);
      await expect(planBranch(bench.root, 'second', ['a'])).rejects.toThrow('git runs clean.sh as a filter');
      expect(bench.outside.exists('ran')).toBe(false);

      bench.git('commit', '-qam', 'reviewed');
      await expect(planBranch(bench.root, 'second', ['a'])).resolves.toMatchObject({ name: 'second' });
    },
  );

  test('nor does a hook', async () => {
    using bench = repository({});
    const hook = executable(`#!/bin/sh\ntouch ${bench.outside.path('ran')}\n`);
    bench.put({ '.git/hooks/reference-transaction': hook, '.git/hooks/post-index-change': hook });
    await bench.commit([await bench.artifactTo({ a: '1' }, {})]);
    expect(bench.outside.exists('ran')).toBe(false);
  });

  test.runIf(process.getuid() === 0)("nor a filter of another user's repository", async () => {
    using bench = repository(files);
    bench.git('config', 'filter.own.clean', `touch ${bench.outside.path('ran')}; cat`);
    chownSync(bench.root, 4321, 4321);
    await expect(planBranch(bench.root, 'result', ['a'])).rejects.toThrow('safe.directory');
    expect(bench.outside.exists('ran')).toBe(false);
  });
});

test('a filter that fails stops the run before any work, and never lets the plain file through', async () => {
  using bench = repository({ '.gitattributes': 'secret* filter=rot\n', secret: 'old' }, ROT13);
  bench.git('config', 'filter.rot.clean', 'false');

  await expect(planBranch(bench.root, 'result', ['secret'])).rejects.toThrow(/cannot store.*secret/);
  await expect(
    bench.commit([await bench.artifactTo({ secret2: 'x' }, {})], { owns: ['secret2'] }),
  ).rejects.toThrow('The work is kept');
  expect(bench.git('branch', '--list', 'result')).toBe('');
});

test('a submodule stays one', async () => {
  using library = tempProject({ 'lib.c': '1' }, { git: true });
  using bench = repository(
    {},
    `git -c protocol.file.allow=always submodule add -q ${library.root} vendor/lib`,
  );
  const inside = await bench.artifactTo({ 'vendor/lib/lib.c': '2' }, { 'vendor/lib/lib.c': '1' });

  for (const pattern of ['vendor/lib/', 'vendor/lib/lib.c', '{src,vendor/lib}/*.c'])
    await expect(planBranch(bench.root, 'result', [pattern])).rejects.toThrow(
      'vendor/lib is a repository of its own',
    );
  expect((await planBranch(bench.root, 'result', ['**'])).warnings).toEqual([
    expect.stringContaining('vendor/lib'),
  ]);
  await expect(bench.commit([inside])).rejects.toThrow('belongs to the repository vendor/lib');

  await bench.commit([await bench.artifactTo({ 'vendor/notes': '1' }, {})]);
  expect(bench.git('diff', '--name-status', 'main', 'result')).toBe('A\tvendor/notes\n');
});

test('a sparse checkout keeps the files that it leaves out', async () => {
  using bench = repository({ 'in/a': '1', 'out/b': '2' });
  bench.sh('git sparse-checkout set --sparse-index in');
  await bench.commit([await bench.artifactTo({ 'in/a': '3', 'other/c': '4' }, { 'in/a': '1' })]);
  expect(bench.git('diff', '--name-status', 'main', 'result')).toBe('M\tin/a\nA\tother/c\n');
});

test("lists the project's uncommitted changes", async () => {
  using bench = repository({ 'app/edited': '1', 'app/gone': '1', outside: '1' });
  bench.put({ 'app/edited': '22', 'app/new/file': '1', outside: '22' });
  rmSync(bench.path('app/gone'));
  expect((await planBranch(bench.path('app'), 'result', [])).uncommitted).toEqual([
    { path: 'edited', isDeleted: false },
    { path: 'gone', isDeleted: true },
    { path: 'new/file', isDeleted: false },
  ]);
});
