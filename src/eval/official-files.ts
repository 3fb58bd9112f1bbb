import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { writeJsonFile } from '../json-file.js';
import type { Trial } from './eval-result.js';
import { INSTANCE_FILES } from './grading/instance-files.js';
import { type InstanceOutcome, officialSummary } from './grading/summary.js';
import type { Prediction } from './instance.js';

export function writeOfficialRun(
  folder: string,
  { dataset, split }: { dataset: string; split: string },
): void {
  const path = join(folder, 'run.json');
  if (existsSync(path)) return;
  writeJsonFile(path, { dataset, split, task_repo: null, created_at: new Date().toISOString() }, 2);
}

/** `trials` are those of one repeat. */
export function writeOfficialSummary(
  path: string,
  root: string,
  trials: Trial[],
  predictions: Prediction[],
): void {
  const outcomes = trials.map(({ instanceId, outcome, failureReason, logs }): [string, InstanceOutcome] => {
    const hasReport = logs !== undefined && existsSync(join(root, logs, INSTANCE_FILES.report));
    return [
      instanceId,
      { failureReason, report: hasReport ? { resolved: outcome === 'resolved' } : undefined },
    ];
  });
  const instances = trials.map(({ instanceId }) => ({ id: instanceId }));
  writeJsonFile(path, officialSummary(instances, predictions, new Map(outcomes)), 4);
}
