import { dirname, join, relative, resolve } from 'node:path';
import * as z from 'zod';
import { fileDocument } from '../report/documents.js';
import { type Document, type List, type Report, type Section, textList, toneOf } from '../report/report.js';
import { formatCost } from '../report/wording.js';
import {
  findResultFile,
  inRepeat,
  INSTANCE_FILES as FILES,
  notAnEvaluation,
  readResultFile,
} from './folders.js';
import { type EvalResult, suspectPasses, type Trial, type TrialOutcome } from './result.js';
import { formatPercent } from './statistics.js';

const MAX_VERDICT_CHARACTERS = 16 * 1024 * 1024;

const CAUSES: Partial<Record<TrialOutcome, string>> = {
  unresolved: 'The patch does not make the tests pass.',
  empty_patch: 'The patch is empty.',
  patch_failed: 'The patch could not be tested.',
  timed_out: 'The tests took longer than --timeout.',
  no_prediction: 'The predictions have none for this instance.',
};

const failures = z.object({ failure: z.array(z.string()) });
const verdictSchema = z.record(
  z.string(),
  z.object({ tests_status: z.object({ FAIL_TO_PASS: failures, PASS_TO_PASS: failures }) }),
);

/** What the page cannot be made without. */
const resultSchema = z.object({
  formatVersion: z.literal(1),
  status: z.string(),
  counts: z.object({}),
  passAtK: z.array(z.object({})),
  trials: z.array(z.object({ instanceId: z.string(), outcome: z.string() })),
});

export async function evaluationReport(path: string): Promise<Report> {
  const file = findResultFile(path);
  const content = await readResultFile(file);
  if (!resultSchema.validate(content)) throw notAnEvaluation(file, 'cannot be read');
  const result = content as unknown as EvalResult;
  const { trials, counts } = result;
  return {
    title: `${result.model} on ${result.dataset}`,
    status: result.status,
    tone: toneOf(result.status),
    unit: 'Instance',
    facts: [`Evaluation ${result.runId}`, `split ${result.split}`],
    figures: [
      { label: 'Resolved', value: `${counts.resolved} of ${trials.length}` },
      ...result.passAtK.map(({ k, estimate, low, high }) => ({
        label: `pass@${k} (95%: ${formatPercent(low)} to ${formatPercent(high)})`,
        value: formatPercent(estimate),
      })),
      { label: 'Infrastructure faults', value: String(counts.infrastructure) },
      ...(trials.some(({ agent }) => agent) ? [{ label: 'Cost', value: formatCost(result.costUsd) }] : []),
    ],
    warnings: suspectPasses(trials),
    sections: trials.map((trial) => trialSection(trial, dirname(file))),
  };
}

function trialSection({ instanceId, repeat, outcome, detail, logs, agent }: Trial, folder: string): Section {
  const tone = toneOf(outcome);
  const reasons = [CAUSES[outcome], detail, agent?.failure?.message].filter(Boolean).join('\n');
  // The folder is logs/orchex/<run id>/<model>, and the official logs are beside logs/orchex.
  const official = resolve(folder, '../../../run_evaluation');
  const graded = (title: string, kind: 'diff' | 'log', name: string): Document[] =>
    logs ? fileDocument(title, kind, official, join(relative('logs/run_evaluation', logs), name)) : [];
  const verdict = graded('Test results', 'log', FILES.report);
  return {
    id: inRepeat(instanceId, repeat),
    status: outcome,
    tone,
    deps: [],
    summary: agent?.summary,
    error: tone === 'failed' ? reasons : undefined,
    tokensUsed: agent?.tokensUsed,
    costUsd: agent?.costUsd,
    spans: [],
    lists: [
      ...(outcome === 'unresolved' ? verdict.flatMap((each) => failedTests(each, instanceId)) : []),
      textList('Left out of the patch', agent?.leftOut),
    ],
    documents: [
      ...graded('Diff', 'diff', FILES.patch),
      ...graded('Test output', 'log', FILES.output),
      // Without a verdict, only the log says what went wrong.
      ...(verdict.length > 0 ? verdict : graded('Grading log', 'log', FILES.log)),
      ...(agent ? fileDocument('Transcript', 'transcript', folder, agent.transcript) : []),
    ],
  };
}

function failedTests(verdict: Document, instanceId: string): List[] {
  let content: unknown;
  try {
    content = JSON.parse(verdict.read(MAX_VERDICT_CHARACTERS)[0]!.text);
  } catch {
    return [];
  }
  const tests = verdictSchema.safeParse(content).data?.[instanceId]?.tests_status;
  return [
    textList('Tests not fixed', tests?.FAIL_TO_PASS.failure),
    textList('Tests broken', tests?.PASS_TO_PASS.failure),
  ];
}
