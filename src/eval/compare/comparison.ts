import { UsageError } from '../../core/errors.js';
import { addCosts } from '../../core/events.js';
import { printableLine } from '../../core/text.js';
import { someOf } from '../../protocol/wording.js';
import { type Estimate, holm, meanDifference, meanScore, signFlipTest, sum } from '../statistics.js';
import { readRuns, type Run, type RunTrial, warningsAbout } from './runs.js';

/** The figures are of the compared instances only. */
export interface RunScore extends Pick<Run, 'name' | 'label' | 'path'> {
  /** Those with a verdict. */
  trials: number;
  resolved: number;
  /** The mean over instances of the share of tries that resolved. `null` where nothing could be graded. */
  rate: Estimate | null;
  /** The mean for one try at one instance, or `null` where it is not known. */
  costPerInstanceUsd: number | null;
}

interface Pair {
  a: string;
  b: string;
  /** The rate of `a` less that of `b`. */
  difference: Estimate;
  pValue: number;
  /** Corrected for the number of pairs. */
  adjustedPValue: number;
}

interface Side {
  path: string;
  resolved: number;
  /** The cost of the compared instances only, or `null` where it is not known. */
  costUsd: number | null;
}

/** Of exactly two runs, from the first repeat of each. */
interface FirstRepeats {
  a: Side;
  b: Side;
  both: string[];
  onlyA: string[];
  onlyB: string[];
  neither: string[];
  leftOut: string[];
  /** From the exact, two-sided McNemar test. */
  pValue: number;
}

export interface Comparison extends Partial<FirstRepeats> {
  formatVersion: 1;
  /** How many instances have a verdict in every run that has any. */
  instances: number;
  /** The other instances. */
  notCompared: string[];
  runs: RunScore[];
  pairs: Pair[];
  warnings: string[];
}

/** Pairs the runs by instance, with all their repeats. */
export async function compareRuns(paths: string[]): Promise<Comparison> {
  const runs = await readRuns(paths);
  const graded = runs.filter(({ verdicts }) => [...verdicts.values()].some(({ length }) => length > 0));
  if (graded.length < Math.min(2, runs.length)) {
    const ungraded = runs.filter((run) => !graded.includes(run)).map(({ path }) => path);
    throw new UsageError(
      `Nothing was graded in ${printableLine(someOf(ungraded))}. Run its command again, with grading, and then compare.`,
    );
  }
  const all = [...new Set(graded.flatMap(({ verdicts }) => [...verdicts.keys()]))].sort();
  const isShared = (id: string): boolean => graded.every(({ verdicts }) => verdicts.get(id)?.length);
  const shared = all.filter(isShared);
  if (shared.length === 0)
    throw new UsageError('The runs have no graded instance in common. Compare runs on one data set.');

  const triesOf = (run: Run): RunTrial[][] =>
    graded.includes(run) ? shared.map((id) => run.verdicts.get(id)!) : [];
  return {
    formatVersion: 1,
    instances: shared.length,
    notCompared: all.filter((id) => !isShared(id)),
    runs: runs.map((run) => scoreOf(run, triesOf(run))),
    pairs: pairsOf(graded.map((run) => ({ name: run.name, scores: triesOf(run).map(shareResolved) }))),
    warnings: warningsAbout(graded, shared),
    ...(runs.length === 2 && firstRepeats(runs[0]!, runs[1]!, all)),
  };
}

const isResolved = ({ outcome }: RunTrial): boolean => outcome === 'resolved';
const shareResolved = (tries: RunTrial[]): number => tries.filter(isResolved).length / tries.length;
const costOf = (trials: RunTrial[]): number | null =>
  trials.map(({ agent }) => agent?.costUsd ?? null).reduce(addCosts, 0);

/** `instances` holds the tries at each. */
function scoreOf({ name, label, path }: Run, instances: RunTrial[][]): RunScore {
  const trials = instances.flat();
  const isPriced = trials.length > 0 && costOf(trials) !== null;
  return {
    name,
    label,
    path,
    trials: trials.length,
    resolved: trials.filter(isResolved).length,
    rate: trials.length > 0 ? meanScore(instances.map(shareResolved)) : null,
    costPerInstanceUsd: isPriced
      ? sum(instances.map((tries) => costOf(tries)! / tries.length)) / instances.length
      : null,
  };
}

function pairsOf(runs: { name: string; scores: number[] }[]): Pair[] {
  const pairs = runs.flatMap((a, index) =>
    runs.slice(index + 1).map((b) => {
      const differences = a.scores.map((score, instance) => score - b.scores[instance]!);
      return {
        a: a.name,
        b: b.name,
        difference: meanDifference(differences),
        pValue: signFlipTest(differences),
      };
    }),
  );
  const adjusted = holm(pairs.map(({ pValue }) => pValue));
  return pairs.map((pair, index) => ({ ...pair, adjustedPValue: adjusted[index]! }));
}

function firstRepeats(a: Run, b: Run, all: string[]): FirstRepeats {
  const first = (run: Run, id: string): RunTrial | undefined =>
    run.verdicts.get(id)?.find(({ repeat }) => repeat === 1);
  const isShared = (id: string): boolean => [a, b].every((run) => first(run, id));
  const shared = all.filter(isShared);
  const where = (inA: boolean, inB: boolean): string[] =>
    shared.filter((id) => isResolved(first(a, id)!) === inA && isResolved(first(b, id)!) === inB);
  const side = (run: Run): Side => {
    const trials = shared.map((id) => first(run, id)!);
    return { path: run.path, resolved: trials.filter(isResolved).length, costUsd: costOf(trials) };
  };
  const [onlyA, onlyB] = [where(true, false), where(false, true)];
  return {
    a: side(a),
    b: side(b),
    both: where(true, true),
    onlyA,
    onlyB,
    neither: where(false, false),
    leftOut: all.filter((id) => !isShared(id)),
    pValue: signFlipTest([...onlyA.map(() => 1), ...onlyB.map(() => -1)]),
  };
}
