import { expect, test } from 'vitest';
import { holm, meanDifference, passAtK, signFlipTest } from '../../../src/eval/statistics.js';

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
  expect(signFlipTest([...Array(onlyA).fill(1), 0, ...Array(onlyB).fill(-1)])).toBeCloseTo(p, 8);
});

test('the p-value is the share of all choices of signs that give a difference as large', () => {
  const differences = [1, 2 / 3, -1 / 3, 0, 1 - 2 / 5, 1 / 3 - 1 / 4, -1 / 2, 1, 3 / 7, 1 / 5];
  const total = (signs) =>
    Math.abs(differences.reduce((sum, each, index) => sum + (signs & (1 << index) ? -each : each), 0));
  const asLarge = [...Array(1024).keys()].filter((signs) => total(signs) >= total(0) - 1e-9);
  expect(signFlipTest(differences)).toBeCloseTo(asLarge.length / 1024, 12);
});

test('the interval of a difference holds the true one 95% of the time, even with 20 instances', () => {
  const [size, win, loss] = [20, 0.2, 0.05];
  const factorial = (n) => (n === 0 ? 1 : n * factorial(n - 1));
  const term = (chance, times) => chance ** times / factorial(times);
  let coverage = 0;
  for (let wins = 0; wins <= size; wins++)
    for (let losses = 0; wins + losses <= size; losses++) {
      const ties = size - wins - losses;
      const { low, high } = meanDifference([
        ...Array(wins).fill(1),
        ...Array(losses).fill(-1),
        ...Array(ties).fill(0),
      ]);
      if (low <= win - loss && win - loss <= high)
        coverage += factorial(size) * term(win, wins) * term(loss, losses) * term(1 - win - loss, ties);
    }
  expect(coverage).toBeGreaterThan(0.95);
  expect(coverage).toBeLessThan(0.99);
});

test("Holm's correction keeps the order of the p-values", () => {
  expect(holm([0.04, 0.01, 0.03, 0.6])).toEqual([0.09, 0.04, 0.09, 0.6].map((p) => expect.closeTo(p)));
});
