/** The normal quantile for 95% on both sides. */
const Z = 1.959963984540054;
const ROUNDING_ERROR = 1e-9;
/** Enough for any mix of up to ten tries. */
const MAX_SCALE = 2520;
const MAX_TEST_STEPS = 2e8;

/** With its 95% interval, for which the instances are the sample. */
export interface Estimate {
  estimate: number;
  low: number;
  high: number;
}

/** Its interval is Wilson's. */
export interface PassAtK extends Estimate {
  k: number;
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
    return { k, ...meanScore(successes.map((count) => 1 - chanceOfNone(repeats, count, k))) };
  });
}

/** `scores` holds a number from 0 to 1 for each instance. */
export function meanScore(scores: number[]): Estimate {
  const estimate = sum(scores) / scores.length;
  return { estimate, ...wilsonInterval(estimate, scores.length) };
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

export const sum = (values: number[]): number => values.reduce((total, value) => total + value, 0);

/**
 * The two-sided p-value of the exact sign-flip test, from each instance's difference between two runs' scores.
 * An instance is one sample however often it was tried. With one try each, this is the exact McNemar test.
 */
export function signFlipTest(differences: number[]): number {
  const unequal = differences.filter((difference) => Math.abs(difference) > ROUNDING_ERROR);
  const scale = wholeScale(unequal);
  const weightOf = (difference: number): number => Math.max(1, Math.round(Math.abs(difference) * scale));
  const side = (sign: number): number =>
    sum(unequal.filter((each) => Math.sign(each) === sign).map(weightOf));
  // For each total up to the one that was seen, the chance that random signs give it to one side.
  const chances = new Float64Array(Math.min(side(1), side(-1)) + 1);
  chances[0] = 1;
  for (const weight of unequal.map(weightOf))
    for (let total = chances.length - 1; total >= 0; total--)
      chances[total] = (chances[total]! + (total >= weight ? chances[total - weight]! : 0)) / 2;
  return Math.min(1, 2 * sum([...chances]));
}

/** The least factor that makes the differences whole. If that is too slow they are rounded, which keeps the test valid. */
function wholeScale(differences: number[]): number {
  const most = Math.min(MAX_SCALE, MAX_TEST_STEPS / differences.length ** 2);
  const isWhole = (value: number): boolean => Math.abs(value - Math.round(value)) < ROUNDING_ERROR;
  let scale = 1;
  while (scale + 1 <= most && !differences.every((each) => isWhole(each * scale))) scale++;
  return scale;
}

/**
 * The mean of paired differences from -1 to 1, with Bonett and Price's 95% interval.
 * That adds one win for each side, so that a few instances on which the runs agree do not pass for certainty.
 */
export function meanDifference(differences: number[]): Estimate {
  const padded = [...differences, 1, -1];
  const centre = sum(padded) / padded.length;
  const reach = (Z * Math.sqrt(sum(padded.map((each) => (each - centre) ** 2)))) / padded.length;
  const estimate = sum(differences) / differences.length;
  return { estimate, low: Math.max(-1, centre - reach), high: Math.min(1, centre + reach) };
}

/** Holm's correction, so that testing many pairs does not find differences by chance. */
export function holm(pValues: number[]): number[] {
  const ranked = pValues.map((value, index) => ({ value, index })).sort((a, b) => a.value - b.value);
  const corrected: number[] = [];
  let highest = 0;
  for (const [rank, { value, index }] of ranked.entries())
    corrected[index] = highest = Math.max(highest, Math.min(1, value * (ranked.length - rank)));
  return corrected;
}
