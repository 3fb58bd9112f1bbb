import { expect, test } from 'vitest';
import { remarksOf } from '../../../src/store/summary.js';

test('a lost source file stands before the output of a build, and caches are left out', () => {
  const built = Array.from({ length: 20 }, (_, index) => `dist/${index}.js`);

  expect(remarksOf({ refusedWrites: [], discarded: ['__pycache__/a.pyc', ...built, 'src/lost.ts'] })).toEqual(
    ['Discarded: src/lost.ts, dist/ (20 files)'],
  );
});
