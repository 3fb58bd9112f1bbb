import type { RecordFields } from '../data/fields.js';
import type { Instance } from '../instance.js';
import type { Benchmark } from './benchmark.js';
import { sweBench } from './swe-bench.js';

/** The first that recognises a record reads it. SWE-bench takes any, so it comes last. */
const BENCHMARKS: Record<string, Benchmark> = { 'swe-bench': sweBench };

export function benchmarkOf({ benchmark = 'swe-bench' }: Instance): Benchmark {
  return BENCHMARKS[benchmark]!;
}

export function parseRecord(fields: RecordFields, folder: string | undefined): Instance | undefined {
  return Object.values(BENCHMARKS)
    .find((each) => each.recognises(fields))!
    .parse(fields, folder);
}

export function refuseUnsupported(instances: Instance[]): void {
  for (const benchmark of new Set(instances.map(benchmarkOf)))
    benchmark.refuseUnsupported(instances.filter((each) => benchmarkOf(each) === benchmark));
}
