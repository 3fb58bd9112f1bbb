import { join } from 'node:path';
import { writeJsonFile } from '../../core/files.js';
import type { RecordFields } from '../data/fields.js';
import type { Instance } from '../instance.js';
import type { Trial } from '../result.js';
import type { Benchmark, GradingNeeds } from './benchmark.js';
import { pro } from './pro.js';
import { rebench, rebenchV2 } from './rebench.js';
import { smith } from './smith/smith.js';
import { sweBench } from './swe-bench.js';

/** The first that recognises a record reads it. SWE-bench takes any, so it comes last. */
const BENCHMARKS: Record<string, Benchmark> = {
  pro,
  smith,
  'rebench-v2': rebenchV2,
  rebench,
  'swe-bench': sweBench,
};

export function benchmarkOf({ benchmark = 'swe-bench' }: Instance): Benchmark {
  return BENCHMARKS[benchmark]!;
}

export function parseRecord(fields: RecordFields, folder: string | undefined): Instance | undefined {
  // A record that brings its own script or repository is graded by that, wherever its other fields come from.
  if (fields.values.eval_script || fields.values.repo_path) return sweBench.parse(fields, folder);
  return Object.values(BENCHMARKS)
    .find((each) => each.recognises(fields))!
    .parse(fields, folder);
}

export function refuseUnsupported(instances: Instance[], needs: GradingNeeds): void {
  for (const benchmark of new Set(instances.map(benchmarkOf)))
    benchmark.refuseUnsupported(
      instances.filter((each) => benchmarkOf(each) === benchmark),
      needs,
    );
}

/** Tells which of the instances a file is the output of, by the names that their own harnesses use. */
export function outputOwnerAmong(instances: Instance[]): (path: string) => string | undefined {
  const byId = new Map(instances.map((instance) => [instance.id, benchmarkOf(instance)]));
  const benchmarks = [...new Set(byId.values())];
  return (path) =>
    benchmarks
      .find((benchmark) => byId.get(benchmark.instanceOfOutput?.(path) ?? '') === benchmark)
      ?.instanceOfOutput?.(path);
}

/** Writes the `verdictsFile` of each benchmark that has one. `trials` are those of one repeat. */
export function writeVerdicts(folder: string, instances: Instance[], trials: Trial[]): void {
  const files = new Map(instances.map((instance) => [instance.id, benchmarkOf(instance).verdictsFile]));
  const graded = trials.filter(({ outcome }) => outcome !== 'pending' && outcome !== 'no_prediction');
  for (const name of new Set(files.values())) {
    if (name === undefined) continue;
    const verdicts = graded
      .filter(({ instanceId }) => files.get(instanceId) === name)
      .map(({ instanceId, outcome }) => [instanceId, outcome === 'resolved']);
    writeJsonFile(join(folder, name), Object.fromEntries(verdicts), 2);
  }
}
