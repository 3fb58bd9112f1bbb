// Writes trials in the layout of a Harbor job, so that Harbor's own viewer and scripts read them.
import { randomUUID } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { readJsonFile, shortDigest, writeJsonFile } from '../../../core/files.js';
import { remember } from '../../../core/memoize.js';
import type { Trajectory } from '../../atif.js';
import type { AgentWork, Experiment } from '../../result.js';
import type { HarborTask } from './task.js';
import type { HarborOutcome, StepOutcome } from './trial.js';
import type { Rewards } from './verifier.js';

const RESULT = 'result.json';
const CONFIG = 'config.json';

interface ExceptionInfo {
  exception_type: string;
  exception_message: string;
  exception_traceback: string;
  occurred_at: string;
}

/** The part of a trial's result.json that its job's is made from. */
interface TrialResult {
  trial_name: string;
  source: string;
  config: { task: object; agent: object };
  agent_info: { name: string; model_info: { name: string } | null };
  agent_result: Record<string, number | null>;
  verifier_result: { rewards: Rewards } | null;
  exception_info: ExceptionInfo | null;
  started_at: string;
  finished_at: string;
}

interface FinishedTrial {
  task: HarborTask;
  outcome: HarborOutcome;
  work: AgentWork;
  experiment: Experiment;
  trajectory?: Trajectory;
  startedAt: Date;
}

/** All agents of one run id share a job, as they would in Harbor. */
export function trialFolder(root: string, runId: string, label: string, id: string, repeat: number): string {
  return join(root, 'jobs', runId, `${id.slice(0, 32)}__${shortDigest(label, id, repeat).slice(0, 7)}`);
}

export function writeTrial(folder: string, trial: FinishedTrial): void {
  const { task, outcome, work, experiment, trajectory } = trial;
  const { agent, model } = experiment;
  const trial_name = basename(folder);
  const source = basename(dirname(task.folder));
  const config = {
    task: { path: task.folder, source },
    trial_name,
    trials_dir: dirname(folder),
    agent: { name: agent.name, model_name: model },
  };
  const [provider, ...name] = model?.split('/') ?? [];
  const { input, output, cacheRead } = work.tokensUsed;
  const hasSteps = task.steps[0]!.name !== undefined;
  const rewards = outcome.grade?.rewards;
  const result = {
    id: randomUUID(),
    task_name: task.name,
    trial_name,
    trial_uri: pathToFileURL(folder).href,
    task_id: { path: task.folder },
    source,
    task_checksum: task.checksum,
    config,
    agent_info: {
      name: agent.name,
      version: agent.version,
      model_info: model ? { name: name.join('/'), provider } : null,
    },
    agent_result: {
      n_input_tokens: input,
      n_cache_tokens: cacheRead,
      n_output_tokens: output,
      cost_usd: work.costUsd,
    },
    verifier_result: rewards ? { rewards } : null,
    exception_info: hasSteps ? null : exceptionOf(outcome.steps[0]!),
    started_at: trial.startedAt.toISOString(),
    finished_at: new Date().toISOString(),
    step_results: hasSteps ? outcome.steps.map(stepResult) : null,
  };
  if (trajectory) writeJsonFile(join(folder, 'agent', 'trajectory.json'), trajectory, 2);
  writeJsonFile(join(folder, CONFIG), config, 4);
  writeJsonFile(join(folder, RESULT), result, 4);
}

function stepResult(step: StepOutcome): object {
  const rewards = step.verdict?.rewards;
  return {
    step_name: step.name,
    verifier_result: rewards ? { rewards } : null,
    exception_info: exceptionOf(step),
  };
}

/** An agent that reached a budget has simply ended. */
function exceptionOf({ verdict, failure }: StepOutcome): ExceptionInfo | null {
  const ofAgent = failure?.category === 'timeout' ? 'AgentTimeoutError' : !verdict && 'RuntimeError';
  const { type, message } = verdict?.fault ?? { type: ofAgent, message: failure?.message ?? '' };
  if (!type) return null;
  return {
    exception_type: type,
    exception_message: message,
    exception_traceback: '',
    occurred_at: new Date().toISOString(),
  };
}

/** Sums up the trials that the job's folder holds. */
export function writeJob(folder: string): void {
  const trials = readdirSync(folder)
    .sort()
    .flatMap((name) => {
      const trial =
        name.includes('__') && (readJsonFile(join(folder, name, RESULT)) as TrialResult | undefined);
      return trial && trial.agent_info ? [trial] : [];
    });
  if (trials.length === 0) return;
  const groups = new Map<string, TrialResult[]>();
  for (const trial of trials) {
    const { name, model_info: model } = trial.agent_info;
    remember(groups, [name, model?.name, trial.source].filter(Boolean).join('__'), () => []).push(trial);
  }
  const distinct = (values: object[]): object[] => [
    ...new Map(values.map((value) => [JSON.stringify(value), value])).values(),
  ];
  const config = {
    job_name: basename(folder),
    jobs_dir: dirname(folder),
    agents: distinct(trials.map((trial) => trial.config.agent)),
    tasks: distinct(trials.map((trial) => trial.config.task)),
  };
  const total = (key: string): [string, number | null] => {
    const values = trials.map(({ agent_result }) => agent_result[key] ?? null);
    return [key, values.includes(null) ? null : values.reduce((sum, value) => sum! + value!)];
  };
  const result = {
    id: (readJsonFile(join(folder, RESULT)) as { id?: string } | undefined)?.id ?? randomUUID(),
    started_at: trials.map(({ started_at }) => started_at).sort()[0],
    finished_at: trials
      .map(({ finished_at }) => finished_at)
      .sort()
      .at(-1),
    n_total_trials: trials.length,
    stats: {
      n_completed_trials: trials.length,
      n_errored_trials: trials.filter(({ exception_info }) => exception_info).length,
      evals: Object.fromEntries(Array.from(groups, ([key, group]) => [key, statsOf(group)])),
      ...Object.fromEntries(['n_input_tokens', 'n_cache_tokens', 'n_output_tokens', 'cost_usd'].map(total)),
    },
  };
  writeJsonFile(join(folder, CONFIG), config, 4);
  writeJsonFile(join(folder, RESULT), result, 4);
}

function statsOf(trials: TrialResult[]): object {
  const namesBy = (keyOf: (trial: TrialResult) => string | number | undefined): Record<string, string[]> => {
    const names = new Map<string | number, string[]>();
    for (const trial of trials)
      if (keyOf(trial) !== undefined) remember(names, keyOf(trial)!, () => []).push(trial.trial_name);
    return Object.fromEntries(names);
  };
  const rewardsOf = ({ verifier_result }: TrialResult): Rewards => verifier_result?.rewards ?? {};
  const kinds = [...new Set(trials.flatMap((trial) => Object.keys(rewardsOf(trial))))];
  const mean = (kind: string): number =>
    trials.reduce((sum, trial) => sum + (rewardsOf(trial)[kind] ?? 0), 0) / trials.length;
  const means =
    kinds.length === 1
      ? { mean: mean(kinds[0]!) }
      : Object.fromEntries(kinds.map((kind) => [kind, mean(kind)]));
  return {
    n_trials: trials.filter(({ verifier_result }) => verifier_result).length,
    n_errors: trials.filter(({ exception_info }) => exception_info).length,
    metrics: kinds.length > 0 ? [means] : [],
    reward_stats: Object.fromEntries(kinds.map((kind) => [kind, namesBy((trial) => rewardsOf(trial)[kind])])),
    exception_stats: namesBy(({ exception_info }) => exception_info?.exception_type),
  };
}
