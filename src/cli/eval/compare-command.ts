import { resolve } from 'node:path';
import { EXIT } from '../../core/errors.js';
import { printableLine } from '../../core/text.js';
import { compareRuns, type Comparison } from '../../eval/comparison.js';
import { count, someOf } from '../../protocol/wording.js';
import { formatCost } from '../../report/wording.js';
import type { CommonFlags } from '../flags.js';
import { printResult } from '../terminal.js';

export async function evalCompareCommand(a: string, b: string, { root, json }: CommonFlags): Promise<number> {
  const comparison = await compareRuns(resolve(root, a), resolve(root, b));
  printResult(json, comparison, describe(comparison).map(printableLine));
  return EXIT.complete;
}

function describe({ a, b, both, onlyA, onlyB, neither, leftOut, pValue }: Comparison): string[] {
  const total = both.length + onlyA.length + onlyB.length + neither.length;
  const row = (label: string, ids: string[]): string =>
    `  ${label.padEnd(8)} ${String(ids.length).padStart(4)}  ${someOf(ids, 3)}`.trimEnd();
  return [
    ...Object.entries({ A: a, B: b }).map(
      ([name, side]) =>
        `${name}: resolved ${side.resolved} of ${total}, cost ${formatCost(side.costUsd)}  (${side.path})`,
    ),
    row('both', both),
    row('only A', onlyA),
    row('only B', onlyB),
    row('neither', neither),
    ...(leftOut.length > 0
      ? [`Left out ${count(leftOut.length, 'instance')} without a verdict in both: ${someOf(leftOut)}`]
      : []),
    `Exact McNemar test: p = ${pValue.toPrecision(3)}. The difference is ${pValue < 0.05 ? '' : 'not '}significant at the 5% level.`,
  ];
}
