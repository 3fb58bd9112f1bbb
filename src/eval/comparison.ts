import * as z from 'zod';
import { UsageError } from '../core/errors.js';
import { addCosts } from '../core/events.js';
import { parseOrFaults } from '../core/first-faults.js';
import { findResultFile, notAnEvaluation, readResultFile } from './folders.js';
import { OUTCOMES, type TrialOutcome } from './result.js';
import { mcnemar } from './statistics.js';

interface Side {
  path: string;
  resolved: number;
  /** The cost of the compared instances only, or `null` where it is not known. */
  costUsd: number | null;
}

export interface Comparison {
  formatVersion: 1;
  a: Side;
  b: Side;
  both: string[];
  onlyA: string[];
  onlyB: string[];
  neither: string[];
  /** Instances that one of the runs lacks, or has no verdict for. */
  leftOut: string[];
  /** From the exact, two-sided McNemar test. */
  pValue: number;
}

/** By instance id. `isResolved` is missing where the run has no verdict. */
type Verdicts = Map<string, { isResolved?: boolean; costUsd: number | null }>;

const NO_VERDICT: TrialOutcome[] = ['no_prediction', 'not_graded', 'infrastructure', 'pending'];

const resultSchema = z.object({
  formatVersion: z.literal(1),
  trials: z.array(
    z.object({
      instanceId: z.string(),
      repeat: z.number(),
      outcome: z.enum(OUTCOMES),
      agent: z.object({ costUsd: z.number().nullable() }).optional(),
    }),
  ),
});

const ids = z.array(z.string());
const summarySchema = z.object({
  resolved_ids: ids,
  unresolved_ids: ids,
  empty_patch_ids: ids.default([]),
  error_ids: ids.default([]),
  incomplete_ids: ids.default([]),
  infra_failure_ids: ids.default([]),
});

/** Pairs two runs by instance. Each is an evaluation's folder, its result file, or an official summary. */
export async function compareRuns(pathA: string, pathB: string): Promise<Comparison> {
  const [a, b] = [await readVerdicts(pathA), await readVerdicts(pathB)];
  const all = [...new Set([...a.keys(), ...b.keys()])].sort();
  const isShared = (id: string): boolean => [a, b].every((run) => run.get(id)?.isResolved !== undefined);
  const shared = all.filter(isShared);
  if (shared.length === 0)
    throw new UsageError('The two runs have no graded instance in common. Compare runs on one data set.');

  const where = (inA: boolean, inB: boolean): string[] =>
    shared.filter((id) => a.get(id)!.isResolved === inA && b.get(id)!.isResolved === inB);
  const side = (path: string, run: Verdicts): Side => ({
    path,
    resolved: shared.filter((id) => run.get(id)!.isResolved).length,
    costUsd: shared.map((id) => run.get(id)!.costUsd).reduce(addCosts),
  });
  const [onlyA, onlyB] = [where(true, false), where(false, true)];
  return {
    formatVersion: 1,
    a: side(pathA, a),
    b: side(pathB, b),
    both: where(true, true),
    onlyA,
    onlyB,
    neither: where(false, false),
    leftOut: all.filter((id) => !isShared(id)),
    pValue: mcnemar(onlyA.length, onlyB.length),
  };
}

async function readVerdicts(path: string): Promise<Verdicts> {
  const content = await readResultFile(findResultFile(path));
  const verdicts: Verdicts = new Map();
  const result = parseOrFaults(resultSchema, content).data;
  if (result) {
    for (const { instanceId, repeat, outcome, agent } of result.trials) {
      const isResolved = NO_VERDICT.includes(outcome) ? undefined : outcome === 'resolved';
      if (repeat === 1) verdicts.set(instanceId, { isResolved, costUsd: agent?.costUsd ?? null });
    }
    return verdicts;
  }

  const summary = parseOrFaults(summarySchema, content).data;
  if (!summary) throw notAnEvaluation(path, 'is neither a result.json of format 1 nor an official summary');
  const mark = (list: string[], isResolved?: boolean): void =>
    list.forEach((id) => verdicts.set(id, { isResolved, costUsd: null }));
  mark([...summary.unresolved_ids, ...summary.empty_patch_ids, ...summary.error_ids], false);
  mark([...summary.incomplete_ids, ...summary.infra_failure_ids]);
  mark(summary.resolved_ids, true);
  return verdicts;
}
