import { chmodSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { entriesOnDisk, invertArtifact, land, recoverLandings } from '../../../src/workspace/landing.js';
import { described, executable, link, NEW, OLD, onDisk, workbench } from './workbench.js';

test('lands every kind of change, twice over, and takes it back', async () => {
  using bench = workbench(OLD);
  const artifact = await bench.artifactTo(NEW);
  for (const [changes, files] of [
    [artifact, NEW],
    [artifact, NEW],
    [invertArtifact(artifact), OLD],
  ]) {
    await land(bench.root, changes, bench.landing);
    expect(onDisk(bench.root)).toEqual(described(files));
    expect(readdirSync(bench.landing.journalDirectory)).toEqual([]);
  }
});

test('takes any tree to any other', async () => {
  const path = fc
    .array(fc.constantFrom('a', 'b'), { minLength: 1, maxLength: 3 })
    .map((names) => names.join('/'));
  const tree = fc
    .dictionary(path, fc.constantFrom('1', '2', executable('1'), link('elsewhere')))
    .map((files) =>
      Object.fromEntries(
        Object.entries(files).filter(
          ([name]) => !Object.keys(files).some((other) => other.startsWith(`${name}/`)),
        ),
      ),
    );
  await fc.assert(
    fc.asyncProperty(tree, tree, async (before, after) => {
      using bench = workbench(before);
      await land(bench.root, await bench.artifactTo(after), bench.landing);
      expect(onDisk(bench.root)).toEqual(described(after));
    }),
    { seed: 5, numRuns: 80 },
  );
});

test('keeps permissions but for the executable bit, and follows the umask for new files', async () => {
  using bench = workbench({ private: 'a', gains: 'a', loses: executable('a') });
  for (const [path, mode] of [
    ['private', 0o600],
    ['gains', 0o640],
    ['loses', 0o770],
  ])
    chmodSync(bench.path(path), mode);
  const after = { private: 'b', gains: executable('a'), loses: 'a', file: '', tool: executable('') };
  await land(bench.root, await bench.artifactTo(after), bench.landing);
  const modes = Object.keys(after).map((path) => statSync(bench.path(path)).mode & 0o777);
  expect(modes).toEqual([0o600, 0o750, 0o660, 0o666 & ~process.umask(), 0o777 & ~process.umask()]);
});

test.each([
  ['edited.txt has changed', (bench) => bench.write('edited.txt', 'mine')],
  ['edited.txt has changed', (bench) => rmSync(bench.path('edited.txt'))],
  ['gone/deep/file has changed', (bench) => bench.write('gone/deep/file', 'mine')],
  ['made/deep/file exists, but', (bench) => bench.write('made/deep/file', 'mine')],
  ['holds to-file/mine', (bench) => bench.write('to-file/mine', 'mine')],
  ['behind made,', (bench) => bench.put({ made: link(bench.outside.root) })],
])('writes nothing when "%s" (%#)', async (reason, edit) => {
  using bench = workbench(OLD);
  const landing = land(bench.root, await bench.artifactTo(NEW), bench.landing);
  edit(bench);
  const edited = onDisk(bench.root);
  await expect(landing).rejects.toMatchObject({
    category: 'conflict',
    message: expect.stringContaining(reason),
  });
  expect(onDisk(bench.root)).toEqual(edited);
  expect(bench.outside.exists('deep')).toBe(false);
});

test.each([
  ['one file', { a: '1' }, { a: '2' }],
  ['links that leave together', { a: link('d/up/..') }, { 'd/up': link('..') }],
  ['halves of a bare repository', { 'x/HEAD': '' }, { 'x/objects/a': '', 'x/refs/a': '' }],
])('of two landings of %s, one wins', async (_, first, second) => {
  for (const pair of [
    [first, second],
    [second, first],
  ]) {
    using bench = workbench();
    const artifacts = await Promise.all(pair.map((files) => bench.artifactTo(files)));
    const results = await Promise.allSettled(
      artifacts.map((artifact) => land(bench.root, artifact, bench.landing)),
    );
    expect(results.flatMap(({ reason }) => reason?.category ?? [])).toEqual(['conflict']);
    expect(onDisk(bench.root)).toEqual(described(pair[results.findIndex(({ reason }) => !reason)]));
  }
});

test("undo restores the user's own link out of the project", async () => {
  using bench = workbench();
  const artifact = await bench.artifactTo({ python: link('/usr/bin/python3') });
  await expect(land(bench.root, artifact, bench.landing)).rejects.toThrow('leaves the project');
  await land(bench.root, artifact, { ...bench.landing, restoring: true });
  expect(Object.keys(onDisk(bench.root))).toEqual(['python']);
});

test('lands no damaged content', async () => {
  using bench = workbench();
  const artifact = await bench.artifactTo({ a: 'good', b: 'fine' });
  writeFileSync(bench.blobs.pathOf(artifact[1].after.hash), 'torn');
  await expect(land(bench.root, artifact, bench.landing)).rejects.toThrow('content of b is damaged');
  expect(onDisk(bench.root)).toEqual({});
});

test('obeys no journal that names a reserved path', async () => {
  using bench = workbench();
  const steps = (await bench.artifactTo({ '.git/config': 'x' })).map((change) => ({ ...change, slot: 0 }));
  const folder = `.orchex/journal/landing-${crypto.randomUUID()}`;
  bench.put({
    [`${folder}/0.new`]: 'x',
    [`${folder}/landing.json`]: JSON.stringify({ formatVersion: 1, id: 'x', steps, newFolders: [] }),
  });
  await expect(recoverLandings(bench.root, bench.landing)).rejects.toThrow('damaged');
  expect(bench.exists('.git')).toBe(false);
});

test('keeps a journal in a state that it does not know', async () => {
  using bench = workbench();
  const folder = `.orchex/journal/landing-${crypto.randomUUID()}`;
  bench.put({ [`${folder}/0.old`]: 'mine', [`${folder}/paused.json`]: '{ "formatVersion": 2 }' });
  await expect(recoverLandings(bench.root, bench.landing)).rejects.toThrow('newer version');
  expect(bench.read(`${folder}/0.old`)).toBe('mine');
});

test('entriesOnDisk sees files, and nothing through links', async () => {
  using bench = workbench({ 'd/a': 'x', l: link('d') });
  const entries = await entriesOnDisk(bench.root, ['d/a', 'l', 'l/a', 'd', 'd/a/b', 'd/../d/a']);
  expect([...entries.values()].map((entry) => entry?.type ?? null)).toEqual([
    'file',
    'symlink',
    null,
    null,
    null,
    null,
  ]);
});
