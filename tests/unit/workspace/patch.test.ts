import { createHash } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { countChangedLines, renderPatch } from '../../../src/workspace/patch.js';
import { described, executable, link, NEW, OLD, onDisk, workbench } from './workbench.js';

async function expectRoundTrip(before, after) {
  using bench = workbench(before);
  const artifact = await bench.artifactTo(after);
  if (artifact.length === 0) return;
  bench.outside.write('patch', await renderPatch(artifact, bench.blobs));
  bench.git('apply', bench.outside.path('patch'));
  expect(onDisk(bench.root)).toEqual(described(after));
  bench.git('apply', '-R', bench.outside.path('patch'));
  expect(onDisk(bench.root)).toEqual(described(before));
}

const lines = (prefix, count) => Array.from({ length: count }, (_, index) => `${prefix}${index}\n`).join('');
const noise = (size) =>
  Buffer.concat([Buffer.alloc(1), createHash('shake256', { outputLength: size }).digest()]);
const named = (content) =>
  Object.fromEntries(['a b', 'q"\\', 'tab\tline\n', 'é/日本', '-x'].map((name) => [name, content]));

test.each([
  ['every kind of change', OLD, NEW],
  ['empty files', { gone: '', filled: '', emptied: 'x' }, { made: '', filled: 'x', emptied: '' }],
  ['a mode with an edit', { a: executable('1\n') }, { a: '2\n', b: executable('') }],
  ['a file that becomes a link', { a: 'x\n', b: link('a') }, { a: link('b'), b: 'y\n' }],
  [
    'text that is not UTF-8',
    { a: Buffer.from('caf\xe9\x85\r\n', 'latin1') },
    { a: Buffer.from('th\xe9\xa0\r\n', 'latin1') },
  ],
  ['binary files', { a: noise(5000), b: noise(3), c: 'text' }, { a: noise(104), c: noise(41), d: noise(1) }],
  ['odd names', named('1\n'), named('2\n')],
  ['odd names of empty files', {}, named('')],
  ['a rewrite too large to search', { a: lines('a', 20_000) }, { a: `${lines('b', 20_000)}\nend` }],
])('git applies and reverts %s', (_, before, after) => expectRoundTrip(before, after));

test('git applies and reverts any edit of text', async () => {
  const text = fc
    .array(fc.constantFrom('a\n', 'b\n', '\n', '\r\n', '\r', 'c', '-- ', '\\ '), { maxLength: 30 })
    .map((parts) => parts.join(''));
  const files = fc.dictionary(fc.constantFrom('a', 'b', 'c', 'd'), text, { minKeys: 3 });
  await fc.assert(fc.asyncProperty(files, files, expectRoundTrip), { seed: 6, numRuns: 60 });
});

test('names a very large file, in a way that git refuses rather than skips', async () => {
  using bench = workbench({ big: 'small' });
  const patch = await renderPatch(
    await bench.artifactTo({ big: Buffer.alloc(17 * 1024 * 1024, 'x'), other: 'x' }),
    bench.blobs,
  );
  expect(String(patch)).toContain('Binary files a/big and b/big differ\n');
  bench.outside.write('patch', patch);
  expect(() => bench.git('apply', bench.outside.path('patch'))).toThrow('big');
});

test('counts lines of text only', async () => {
  using bench = workbench({ a: lines('', 100), gone: '1\n2', binary: noise(9) });
  const artifact = await bench.artifactTo({
    a: lines('', 100).replace('50\n', '+x\n-y\n'),
    made: '\n',
    binary: noise(99),
  });
  expect(await countChangedLines(artifact, bench.blobs)).toEqual({
    added: 3,
    removed: 3,
    uncounted: ['binary'],
  });
});
