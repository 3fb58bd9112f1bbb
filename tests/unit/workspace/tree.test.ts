import fc from 'fast-check';
import { expect, test } from 'vitest';
import type { FileEntry } from '../../../src/protocol/file-entry.js';
import { layoutProblems } from '../../../src/workspace/gate.js';
import { applyChanges, diffTrees, type Tree } from '../../../src/workspace/tree.js';

const file = (version: number): FileEntry => ({ type: 'file', size: version, hash: `${version}`.repeat(64) });
const pathOf = (index: number) => `src/${Math.floor(index / 10)}/deep/${index}.ts`;
const large: Tree = new Map(Array.from({ length: 300 }, (_, index) => [pathOf(index), file(0)]));

const changes = fc.array(
  fc.record({
    path: fc.integer({ min: 290, max: 310 }).map(pathOf),
    before: fc.constant(null),
    after: fc.option(fc.nat(2).map(file), { freq: 3 }),
  }),
);

test('a large tree with changes reads and compares like a copy with the same changes', () => {
  fc.assert(
    fc.property(changes, changes, (first, second) => {
      const earlier = applyChanges(large, first);
      const tree = applyChanges(earlier, second);
      const copy = new Map(large);
      for (const { path, after } of [...first, ...second]) {
        if (after) copy.set(path, after);
        else copy.delete(path);
      }

      expect(new Map(tree)).toEqual(copy);
      expect(tree.size).toBe(copy.size);
      for (const { path } of second) expect(tree.get(path)).toEqual(copy.get(path));
      expect(diffTrees(earlier, tree)).toEqual(diffTrees(new Map(earlier), copy));
    }),
    { seed: 1, numRuns: 50 },
  );
});

test.each([
  ['src/7/deep/75.TS', 'clashes with src/7/deep/75.ts'],
  ['src/7/DEEP/new.ts', 'clashes with src/7/deep'],
  ['src/7/deep/75.ts/new.ts', 'lies behind the file'],
  ['src/7', 'both a file and a folder'],
])('the layout check finds what %s meets in a large tree', (path, reason) => {
  expect(layoutProblems([{ path, before: null, after: file(1) }], large)).toEqual([
    { path, reason: expect.stringContaining(reason) },
  ]);
});
