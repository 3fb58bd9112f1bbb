/** The normal quantile for 95% on both sides. */
const Z = 1.959963984540054;

export interface PassAtK {
  k: number;
  estimate: number;
  /** The 95% Wilson score interval, with the instances as the sample. */
  low: number;
  high: number;
}

export const formatPercent = (share: number): string => `${(share * 100).toFixed(1)}%`;

/**
 * For each k up to `repeats`, the chance that at least one of k tries resolves an instance.
 * `successes` holds, for each instance, how many of its tries resolved it.
 */
export function passAtK(successes: number[], repeats: number): PassAtK[] {
  if (successes.length === 0) return [];
  return Array.from({ length: repeats }, (_, index) => {
    const k = index + 1;
    const sum = successes.reduce((total, count) => total + 1 - chanceOfNone(repeats, count, k), 0);
    const estimate = sum / successes.length;
    return { k, estimate, ...wilsonInterval(estimate, successes.length) };
  });
}

/** C(tries - successes, k) / C(tries, k), as a product that cannot overflow. */
function chanceOfNone(tries: number, successes: number, k: number): number {
  let chance = 1;
  for (let drawn = 0; drawn < k; drawn++) chance *= Math.max(0, tries - successes - drawn) / (tries - drawn);
  return chance;
}

/** The formula assumes scores of 0 or 1. Repeats give scores in between, which vary less, so it errs on the wide side. */
function wilsonInterval(share: number, size: number): { low: number; high: number } {
  const weight = (Z * Z) / size;
  const centre = (share + weight / 2) / (1 + weight);
  const reach = Math.sqrt(weight * share * (1 - share) + (weight * weight) / 4) / (1 + weight);
  return { low: Math.max(0, centre - reach), high: Math.min(1, centre + reach) };
}

/** The two-sided p-value of the exact McNemar test, from the instances that only one of two runs resolved. */
export function mcnemar(onlyA: number, onlyB: number): number {
  const pairs = onlyA + onlyB;
  // The terms are kept as logarithms, because 2 ** -pairs underflows to zero at about a thousand pairs.
  let logTerm = -pairs * Math.LN2;
  let tail = 0;
  for (let wins = 0; wins <= Math.min(onlyA, onlyB); wins++) {
    tail += Math.exp(logTerm);
    logTerm += Math.log((pairs - wins) / (wins + 1));
  }
  return Math.min(1, 2 * tail);
}
