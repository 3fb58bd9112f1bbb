import { dirname } from 'node:path';
import * as z from 'zod';
import { fileDocument, textDocument } from '../report/documents.js';
import { type Document, type List, type Report, type Section, textList, toneOf } from '../report/report.js';
import { formatCost } from '../report/wording.js';
import { inRepeat, INSTANCE_FILES as FILES } from './folders.js';
import { type Experiment, hasVerdicts, suspectPasses, type Trial, type TrialOutcome } from './result.js';
import { formatPercent } from './statistics.js';
import {
  gradedFile,
  harborFiles,
  isHarborTrial,
  promptsOf,
  readEvaluation,
  settingsOf,
} from './stored-result.js';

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

export async function evaluationReport(path: string): Promise<Report> {
  const { folder, result } = await readEvaluation(path);
  const { trials, counts, experiment } = result;
  // An older version stored a pass rate even where nothing was graded.
  const isGraded = hasVerdicts(trials);
  return {
    title: `${result.model} on ${result.dataset}`,
    status: result.status,
    tone: toneOf(result.status),
    unit: 'Instance',
    facts: [`Evaluation ${result.runId}`, `split ${result.split}`],
    figures: [
      { label: 'Resolved', value: isGraded ? `${counts.resolved} of ${trials.length}` : 'not graded' },
      ...(isGraded ? result.passAtK : []).map(({ k, estimate, low, high }) => ({
        label: `pass@${k} (95%: ${formatPercent(low)} to ${formatPercent(high)})`,
        value: formatPercent(estimate),
      })),
      { label: 'Infrastructure faults', value: String(counts.infrastructure) },
      ...(trials.some(({ agent }) => agent) ? [{ label: 'Cost', value: formatCost(result.costUsd) }] : []),
    ],
    warnings: suspectPasses(trials),
    experiment: experiment && describeExperiment(experiment),
    sections: trials.map((trial) => trialSection(trial, folder)),
  };
}

function describeExperiment(experiment: Experiment): Report['experiment'] {
  return {
    settings: settingsOf(experiment),
    documents: promptsOf(experiment).flatMap(([title, text]) => textDocument(title, 'log', text)),
  };
}

function trialSection(trial: Trial, folder: string): Section {
  const { instanceId, repeat, outcome, detail, agent, image, rewards = {} } = trial;
  const tone = toneOf(outcome);
  const isHarbor = isHarborTrial(trial);
  // A Harbor trial's detail is a whole reason.
  const cause = isHarbor ? !detail && 'The reward is not 1.' : CAUSES[outcome];
  const reasons = [...new Set([cause, detail, agent?.failure?.message])].filter(Boolean).join('\n');
  const ofHarbor = (title: string, name: string): Document[] =>
    (isHarbor ? harborFiles(folder, trial, name) : []).flatMap(({ step, file }) =>
      fileDocument(step === undefined ? title : `${title} of step ${step}`, 'log', dirname(file), file),
    );
  const graded = (title: string, kind: 'diff' | 'log', name: string): Document[] => {
    const file = gradedFile(folder, trial, name);
    return file ? fileDocument(title, kind, dirname(file), file) : [];
  };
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
      {
        title: 'Rewards',
        hidesCount: true,
        items: Object.entries(rewards).map(([name, value]) => ({ text: `${name}: ${value}` })),
      },
      {
        title: 'Image',
        hidesCount: true,
        items: image ? [{ text: image.name, note: image.digest ?? image.id }] : [],
      },
    ],
    documents: [
      ...graded('Diff', 'diff', FILES.patch),
      ...graded('Test output', 'log', FILES.output),
      ...ofHarbor('Test output', 'verifier/test-stdout.txt'),
      ...ofHarbor("The solution's output", 'agent/oracle.txt'),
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
