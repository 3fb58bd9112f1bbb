import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseManifest } from '../../../src/manifest/loader.js';
import { commonPath, PatternIndex, patternNames } from '../../../src/manifest/overlap.js';
import { allPaths, patternRegExp, patternsOf } from '../../support/pattern-oracle.js';
import { tempProject } from '../../support/temp-project.js';

const PATHS = allPaths(['a', 'b', 'aa', 'ab', 'ba', 'bb', 'aba', 'bab'], 3);

async function load(streams, execution = {}) {
  using project = tempProject();
  return await parseManifest({ streams, execution }, { root: project.root });
}

test('finds a common path whenever there is one, and the index never loses it', () => {
  const patterns = patternsOf(['a', 'b', '*', '?']);
  fc.assert(
    fc.property(patterns, patterns, (a, b) => {
      const [first, second] = [patternRegExp(a), patternRegExp(b)];
      const inBoth = (path) => first.test(path) && second.test(path);
      const path = commonPath(patternNames(a), patternNames(b));
      if (path === undefined) return !PATHS.some(inBoth);
      const index = new PatternIndex();
      index.add(a, 'found');
      return inBoth(path) && !path.split('/').includes('') && index.find(b, (value) => value) === 'found';
    }),
    { seed: 4, numRuns: 8000 },
  );
});

test.each([
  ['src/a.ts', '.\\src//a.ts', 'src/a.ts'],
  ['src', 'src/new/a.ts', 'src/new/a.ts'],
  ['src/**/auth-*.ts', '**/*.test.ts', 'src/auth-x.test.ts'],
  ['{a,b}.ts', '{b,c}.ts', 'b.ts'],
  ['.github/', '.github/**/*.yml', '.github/x.yml'],
])('refuses %s beside %s', async (a, b, example) => {
  await expect(load({ a: { owns: a }, b: { owns: b } })).rejects.toThrow(`both own "${example}"`);
});

test.each([
  ['src/*.ts', 'src/*.js'],
  ['src/*.ts', 'src/*/a.ts'],
  ['src/', 'srcs/'],
  ['app/[id].ts', 'app/i.ts'],
  ['**', '.github/workflows/'],
])('accepts %s beside %s', async (a, b) => {
  expect((await load({ a: { owns: a }, b: { owns: b } })).manifest.streams).toHaveLength(2);
});

test('allows a handover only when asked, and only along deps', async () => {
  const chain = { c: { owns: 'a.ts', deps: 'b' }, b: { deps: 'a' }, a: { owns: 'a.ts' } };
  await expect(load(chain)).rejects.toThrow('or set execution.allowHandover');
  await expect(load(chain, { allowHandover: true })).resolves.toBeDefined();
  await expect(load({ ...chain, d: { owns: 'a.ts', deps: 'b' } }, { allowHandover: true })).rejects.toThrow(
    '"c" and "d" both own',
  );
});

test("a fix stream shares its parent's files", async () => {
  const { manifest } = await load({
    second: { parentStreamId: 'first' },
    first: { parentStreamId: 'a', owns: ['a.ts', 'b.ts'] },
    a: { owns: 'a.ts', status: 'failed' },
  });
  expect(manifest.streams[0].owns).toEqual(['a.ts', 'b.ts']);
});

test("warns of reading another stream's file without depending on it", async () => {
  const { warnings } = await load({
    a: { owns: 'src/' },
    b: { reads: 'src/a.ts', deps: 'a' },
    c: { reads: 'src/a.ts', deps: 'b' },
    d: { reads: 'src/a.ts' },
  });
  expect(warnings.filter((warning) => warning.includes(' reads '))).toEqual([
    expect.stringContaining('"d" reads "src/a.ts", which "a" owns'),
  ]);
});
