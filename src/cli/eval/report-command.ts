import { resolve } from 'node:path';
import { Host } from '../../attempt/host.js';
import { EXIT } from '../../core/errors.js';
import { printableJson, printableLine } from '../../core/text.js';
import { refuseHarborTasks } from '../../eval/benchmarks/harbor/task.js';
import { datasetSource, loadDataset } from '../../eval/data/dataset.js';
import { loadPredictions } from '../../eval/data/predictions.js';
import { gradeSavedLogs, type RegradedLogs } from '../../eval/grading/saved-logs.js';
import type { TestLists } from '../../eval/grading/test-results.js';
import type { LogGrade } from '../../eval/grading/verdict.js';
import { formatPercent } from '../../eval/statistics.js';
import type { CommonFlags } from '../flags.js';
import { alignColumns } from './columns.js';

interface ReportFlags extends CommonFlags {
  dataset: string;
  split?: string;
  predictions?: string;
}

/** Grades saved logs again. Needs no engine, and writes no file. */
export async function evalReportCommand(logDir: string, flags: ReportFlags): Promise<number> {
  const { settings: env } = (await Host.open({ root: flags.root })).broker;
  const dataset = datasetSource(flags.root, flags.dataset);
  refuseHarborTasks(dataset);
  const instances = await loadDataset(dataset, { split: flags.split, env });
  const source =
    flags.predictions === 'gold' ? 'gold' : flags.predictions && resolve(flags.root, flags.predictions);
  const loaded = source ? await loadPredictions(source, instances) : undefined;
  const result = await gradeSavedLogs(resolve(flags.root, logDir), instances, loaded?.predictions);

  const suspicions = [...result.grades].flatMap(([id, grade]) =>
    (grade.suspicions ?? []).map((text) => `Suspect: ${id}: ${text}`),
  );
  process.stderr.write(
    asText([...(loaded?.warnings ?? []), ...result.warnings, ...(flags.json ? suspicions : [])]),
  );
  process.stdout.write(
    flags.json
      ? `${printableJson(result.summary)}\n`
      : asText([...table(result), '', ...suspicions, ...totals(result)]),
  );
  return EXIT.complete;
}

function table({ summary, grades }: RegradedLogs): string[] {
  const groups = {
    resolved: summary.resolved_ids,
    unresolved: summary.unresolved_ids,
    error: summary.error_ids,
    'empty patch': summary.empty_patch_ids,
  };
  const rows = [
    ['INSTANCE', 'VERDICT', 'FAIL_TO_PASS', 'PASS_TO_PASS', 'NOTE'],
    ...Object.entries(groups).flatMap(([verdict, ids]) =>
      ids.map((id) =>
        verdict === 'empty patch' ? [id, verdict] : [id, verdict, ...details(grades.get(id))],
      ),
    ),
  ];
  return alignColumns(rows);
}

function details(
  { report, error, failureReason, suspicions = [] }: Partial<LogGrade> = { error: 'No test output' },
): string[] {
  const tests = report?.tests_status;
  const notes = [
    error ?? (!tests && 'invalid log'),
    failureReason?.reason,
    suspicions.length > 0 && 'suspect',
  ];
  return [
    passedOfAll(tests?.FAIL_TO_PASS),
    passedOfAll(tests?.PASS_TO_PASS),
    notes.filter(Boolean).join(', '),
  ];
}

function passedOfAll(lists: TestLists | undefined): string {
  return lists ? `${lists.success.length}/${lists.success.length + lists.failure.length}` : '-';
}

function totals({ summary, grades }: RegradedLogs): string[] {
  const { resolved_instances: resolved, submitted_instances: submitted } = summary;
  const infra = summary.infra_failure_instances;
  const missing = summary.incomplete_ids.length;
  const isGraded = [...grades.values()].some(({ report }) => report && !report.infra_failure);
  return [
    (isGraded
      ? `Resolved ${resolved} of ${submitted} submitted (${formatPercent(resolved / submitted)}). `
      : `None of the ${submitted} submitted could be graded, so there is no pass rate. `) +
      `Unresolved: ${summary.unresolved_instances}. Errors: ${summary.error_instances}. Empty patches: ${summary.empty_patch_instances}.`,
    ...(infra > 0
      ? [`Not resolved, with signs of an infrastructure failure that a patch can cause too: ${infra}.`]
      : []),
    ...(missing > 0 ? [`Not submitted: ${missing} of the data set's ${summary.total_instances}.`] : []),
  ];
}

function asText(lines: string[]): string {
  return lines.map((line) => `${printableLine(line)}\n`).join('');
}
