import { EXIT } from '../../errors.js';
import { findRun, type RunTarget, targetOf } from '../../store/find-run.js';
import { ProjectStore } from '../../store/project-store.js';
import { readRuns } from '../../store/read-runs.js';
import { printableLine } from '../../terminal-text.js';
import type { CommonFlags } from '../common-flags.js';
import { closingSummary } from '../closing-summary.js';
import { printResult } from '../output.js';

export function statusCommand(
  word: string | undefined,
  flags: CommonFlags & RunTarget & { all?: boolean },
): number {
  const store = new ProjectStore(flags.root);
  if (flags.all) {
    const runs = Array.from(readRuns(store), ({ runId, feature, status, startedAt }) => ({
      runId,
      feature,
      status,
      startedAt,
    }));
    const lines = runs.map(
      ({ runId, feature, status }) => `${runId}  ${status.padEnd(17)}  ${printableLine(feature)}`,
    );
    printResult(flags.json, { runs }, runs.length > 0 ? lines : ['This project has no runs yet.']);
    return EXIT.complete;
  }
  const target = targetOf(store, word, flags);
  const run = findRun(store, target);
  const shown =
    target.stream === undefined ? run : { ...run, streams: { [target.stream]: run.streams[target.stream]! } };
  printResult(flags.json, shown, closingSummary(shown));
  return EXIT.complete;
}
