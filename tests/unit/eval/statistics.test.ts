import { expect, test } from 'vitest';
import { mcnemar, passAtK } from '../../../src/eval/statistics.js';

test('pass@k is the share of all choices of k tries that hold a success', () => {
  const tries = 6;
  for (let successes = 0; successes <= tries; successes++) {
    for (const { k, estimate } of passAtK([successes], tries)) {
      const choices = [...Array(2 ** tries).keys()].filter(
        (bits) => bits.toString(2).replaceAll('0', '').length === k,
      );
      const hits = choices.filter((bits) => bits % 2 ** successes > 0);
      expect(estimate).toBeCloseTo(hits.length / choices.length, 12);
    }
  }
});

test.each([
  [5, 10, 0.2366, 0.7634],
  [0, 10, 0, 0.2775],
  [81, 263, 0.2553, 0.3662],
])('the Wilson interval of %i in %i', (resolved, total, low, high) => {
  const successes = Array.from({ length: total }, (_, index) => Number(index < resolved));
  expect(passAtK(successes, 1)).toEqual([
    { k: 1, estimate: resolved / total, low: expect.closeTo(low, 4), high: expect.closeTo(high, 4) },
  ]);
});

test.each([
  [0, 0, 1],
  [0, 6, 2 / 64],
  [9, 1, 22 / 1024],
  [4, 4, 1],
  [1000, 1001, 1],
])('McNemar for %i against %i', (onlyA, onlyB, p) => {
  expect(mcnemar(onlyA, onlyB)).toBeCloseTo(p, 8);
});
