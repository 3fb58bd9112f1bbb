// `eval run` and `eval grade`, which differ only in where the patches come from.
import { resolve } from 'node:path';
import { Host } from '../../attempt/host.js';
import { EXIT, UsageError } from '../../core/errors.js';
import { printableLine } from '../../core/text.js';
import { datasetSource, loadDataset, selectInstances } from '../../eval/data/dataset.js';
import { loadPredictions } from '../../eval/data/predictions.js';
import { type EvalOptions, evaluate, type Predictor } from '../../eval/evaluate.js';
import { inRepeat } from '../../eval/folders.js';
import { givenPredictions } from '../../eval/given-predictions.js';
import { builtImagesNote } from '../../eval/images/naming.js';
import { checkImageOptions } from '../../eval/images/plan.js';
import type { Instance } from '../../eval/instance.js';
import { type EvalResult, OUTCOMES, suspectPasses } from '../../eval/result.js';
import { formatPercent } from '../../eval/statistics.js';
import { count } from '../../protocol/wording.js';
import { formatCost } from '../../report/wording.js';
import type { CommonFlags } from '../flags.js';
import { interruptSignal, printProgress, printResult } from '../terminal.js';
import { ProgressBar } from './progress-bar.js';

interface EvaluationFlags extends CommonFlags {
  dataset?: string;
  split?: string;
  instance?: string[];
  filter?: string;
  slice?: string;
  runId: string;
  workers: number;
  timeout: number;
  openFileLimit: number;
  network: boolean;
  reportDir: string;
  namespace?: string;
  imageTag?: string;
  arch?: string;
  force_rebuild?: boolean;
  maxImageGb: number;
  remote?: string;
  harness?: string;
}

interface RunFlags extends EvaluationFlags {
  model?: string;
  repeats: number;
  maxTurns?: number;
  maxTokens?: number;
  maxCost?: number;
  totalTokens?: number;
  totalCost?: number;
  agentTimeout: number;
  allowTestEdits?: boolean;
  replay?: string;
  grade: boolean;
}

/** Flags of the official harness that are accepted, each with the reason why it has no effect here. */
const UNUSED_FLAGS = {
  env_image_tag: 'the layers that built images share have no names',
  cache_level: '--max-image-gb bounds the images that are kept',
  clean: '--max-image-gb bounds the images that are kept',
};

interface GradeFlags extends EvaluationFlags, Partial<Record<keyof typeof UNUSED_FLAGS, unknown>> {
  predictions?: string;
  gold?: boolean;
  rewriteReports?: boolean;
  modal?: boolean;
  taskRepo?: string;
}

const OFFICIAL_DEFAULT_DATASET = 'SWE-bench/SWE-bench_Lite';
const EXIT_CODES = { complete: EXIT.complete, incomplete: EXIT.failed, interrupted: EXIT.interrupted };

export function evalGradeCommand(argument: string | undefined, flags: GradeFlags): Promise<number> {
  if (flags.modal)
    throw new UsageError('--modal is not supported. Leave it out; DOCKER_HOST can name a remote engine.');
  if (flags.taskRepo !== undefined)
    throw new UsageError('--task-repo is not supported. Give the tasks as a data set, with --dataset.');
  if (argument !== undefined && flags.dataset !== undefined)
    throw new UsageError('The data set is named twice. Give it as the argument or with --dataset.');
  if (Boolean(flags.gold) === (flags.predictions !== undefined))
    throw new UsageError('Say what to grade: either --predictions FILE, or --predictions gold.');
  const { predictions: given = 'gold', root } = flags;
  const source = given === 'gold' ? given : resolve(root, given);
  const named = argument ?? flags.dataset;
  if (named === undefined) printProgress(`note: no --dataset, so ${OFFICIAL_DEFAULT_DATASET} is used.`);
  for (const [name, reason] of Object.entries(UNUSED_FLAGS))
    if (flags[name as keyof typeof UNUSED_FLAGS]) printProgress(`note: --${name} has no effect: ${reason}.`);

  return execute(named ?? OFFICIAL_DEFAULT_DATASET, flags, async (options, all) => {
    const { predictions, warnings } = await loadPredictions(source, all);
    for (const warning of warnings) options.onEvent({ type: 'notice', message: `warning: ${warning}` });
    return givenPredictions(predictions, options);
  });
}

export async function evalRunCommand(flags: RunFlags): Promise<number> {
  if (flags.dataset === undefined) throw new UsageError('Name the tasks with --dataset FILE.');
  if (flags.replay !== undefined && flags.remote !== undefined)
    throw new UsageError("A server's workers cannot replay a recording. Leave out --replay or --remote.");
  const { agentPredictions } = await import('../../eval/agent-predictions.js');
  const agent = {
    model: flags.model,
    repeats: flags.repeats,
    budget: { maxTurns: flags.maxTurns, maxTokens: flags.maxTokens, maxCostUsd: flags.maxCost },
    timeoutMs: flags.agentTimeout * 1000,
    protectTests: !flags.allowTestEdits,
    isReplay: flags.replay !== undefined,
  };
  return execute(flags.dataset, flags, (options, allInstances) =>
    agentPredictions({ ...agent, allInstances }, options),
  );
}

/** Evaluates with progress on stderr and the result on stdout, and returns the exit code. */
async function execute(
  dataset: string,
  flags: EvaluationFlags & Partial<RunFlags & GradeFlags>,
  predictorFor: (options: EvalOptions, all: Instance[]) => Promise<Predictor>,
): Promise<number> {
  const { root, split, runId, reportDir, workers, openFileLimit, network, rewriteReports } = flags;
  const host = await Host.open({ root, replay: flags.replay && resolve(root, flags.replay) });
  using progress = new ProgressBar(process.stderr);
  const onProgress = (message: string): void => progress.show({ type: 'notice', message });
  const source = datasetSource(root, dataset);
  const all = await loadDataset(source, {
    split,
    env: host.broker.settings,
    onProgress,
  });
  const instances = selectInstances(all, { ids: flags.instance, filter: flags.filter, slice: flags.slice });
  const { namespace, arch, imageTag: tag, force_rebuild: forceRebuild } = flags;
  const images = { namespace, arch, tag, forceRebuild, dataset: source };
  for (const note of checkImageOptions(instances, images, flags.remote !== undefined))
    onProgress(`note: ${note}`);

  const options: EvalOptions = {
    root,
    host,
    runId,
    dataset,
    split: split ?? 'test',
    instances,
    reportDir,
    workers,
    totalBudget: { maxTokens: flags.totalTokens, maxCostUsd: flags.totalCost },
    remote:
      flags.remote === undefined
        ? undefined
        : { url: flags.remote, slots: Math.min(workers, instances.length * (flags.repeats ?? 1)) },
    images,
    harness: flags.harness === undefined ? undefined : resolve(root, flags.harness),
    maxImageBytes: flags.maxImageGb * 1024 ** 3,
    grading:
      flags.grade === false
        ? undefined
        : { timeoutMs: flags.timeout * 1000, openFileLimit, network, rewriteReports },
    signal: interruptSignal(),
    onEvent: (event) => progress.show(event),
  };
  const result = await evaluate(await predictorFor(options, all), options);
  progress[Symbol.dispose]();
  printResult(flags.json, result, describeResult(result));
  return EXIT_CODES[result.status];
}

function describeResult(result: EvalResult): string[] {
  const { counts, repeats, trials } = result;
  const lines = [
    `${result.model}, run ${result.runId}: ${count(result.instances, 'instance')}` +
      `${repeats > 1 ? `, ${repeats} repeats` : ''}, ${result.status}`,
    ...OUTCOMES.filter((outcome) => counts[outcome] > 0).map(
      (outcome) => `  ${outcome.padEnd(14)} ${String(counts[outcome]).padStart(5)}`,
    ),
    ...result.passAtK.map(
      ({ k, estimate, low, high }) =>
        `pass@${k}: ${formatPercent(estimate)} (95% Wilson interval ${formatPercent(low)} to ${formatPercent(high)})`,
    ),
    ...suspectPasses(trials),
    ...builtImagesNote(trials),
    ...trials
      .filter(({ outcome }) => outcome === 'infrastructure')
      .map(({ instanceId, repeat, detail }) => `Infrastructure: ${inRepeat(instanceId, repeat)}: ${detail}`),
    ...(trials.some(({ agent }) => agent) ? [`Cost: ${formatCost(result.costUsd)}`] : []),
    ...result.summaries.map((path) => `Official summary: ${path}`),
    `Results: ${result.folder}`,
  ];
  if (result.status !== 'complete')
    lines.push('Run the same command again to go on: what has finished is kept.');
  return lines.map(printableLine);
}
