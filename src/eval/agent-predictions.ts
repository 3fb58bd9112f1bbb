import { join } from 'node:path';
import { modelName } from '../broker/metering.js';
import { StreamError, UsageError } from '../core/errors.js';
import { type AttemptEvent, chargeIn, failureOf } from '../core/events.js';
import { replaceFile, writeJsonFile } from '../core/files.js';
import { checkpointOf, type ResumePoint } from '../store/ledger.js';
import { AgentRecord } from './agent-record.js';
import type { EvalOptions, Predictor, TrialContext } from './evaluate.js';
import { EvalFolders, readEvalFile } from './folders.js';
import type { Instance, Prediction } from './instance.js';
import type { Solution, SolveOptions } from './testbed/tasks.js';
import { inEvalTerms } from './wording.js';

export interface AgentOptions extends Omit<SolveOptions, 'attemptId' | 'resume'> {
  repeats: number;
  isReplay: boolean;
  /** The whole data set, whose earlier predictions are kept whichever instances run now. */
  allInstances: Instance[];
}

/** Predictions that our agent makes. Fails before any work where the model cannot be called or paid for. */
export async function agentPredictions(agent: AgentOptions, options: EvalOptions): Promise<Predictor> {
  const { onEvent } = options;
  const { broker } = options.host.derive({ budget: options.totalBudget });
  const { budget, timeoutMs, protectTests, isReplay, repeats } = agent;
  const id = broker.resolve(agent);
  const model = modelName(id);
  const folders = new EvalFolders(options.root, options.runId, model);
  if (!options.remote) broker.checkAccess(id);
  if (!isReplay) await broker.meter.checkPriced({ id: model, budget }, id);
  if (id.notice) onEvent({ type: 'notice', message: `warning: ${id.notice}` });

  let records: Map<string, AgentRecord>[] = [];
  let isOutOfBudget = false;
  const submitted = (repeat: number): Prediction[] =>
    [...records[repeat - 1]!].flatMap(([instanceId, { patch }]) =>
      patch === undefined ? [] : [{ instanceId, model, patch }],
    );
  const writePredictions = (repeat: number): void =>
    replaceFile(folders.predictions(repeat), submitted(repeat).map(predictionLine).join(''));

  async function solve(instance: Instance, record: AgentRecord, context: TrialContext): Promise<Solution> {
    const { signal, runner, trial } = context;
    const { redactor } = broker;
    const { attemptId } = record;
    const emit = (event: AttemptEvent): void => {
      if (event.type === 'text_delta') return;
      record.add(redactor.json(event));
      const charge = chargeIn(event);
      if (charge) onEvent({ type: 'spent', costUsd: charge.costUsd });
      if (event.type === 'notice' && event.level === 'warning')
        onEvent({ type: 'notice', message: redactor.json(`[${attemptId}] warning: ${event.message}`) });
    };
    await runner.connect();
    trial.agent = record.work;
    const resume = options.remote || isReplay ? undefined : record.lastCheckpoint();
    if (!resume) record.begin();
    const checkpoint = (point: ResumePoint): void =>
      record.saveCheckpoint(redactor.json(checkpointOf(point)!));
    try {
      const rest = resume ? record.restOf(budget) : budget;
      const settings = { model, budget: rest, timeoutMs, protectTests, attemptId, resume };
      return redactor.json(await runner.solve(instance, settings, { signal, emit, checkpoint }));
    } catch (error) {
      if (!(error instanceof StreamError)) throw error;
      const failure = { ...failureOf(error), category: 'environment' as const };
      return { patch: '', summary: '', leftOut: [], failure };
    } finally {
      signal.throwIfAborted();
    }
  }

  return {
    model,
    folders,
    repeats,
    submitted,
    prepare(trials) {
      keepSettings(folders.own, { protectTests, isReplay });
      records = Array.from(
        { length: repeats },
        (_, index) =>
          new Map(agent.allInstances.map((each) => [each.id, new AgentRecord(folders.own, each, index + 1)])),
      );
      records.forEach((_, index) => writePredictions(index + 1));
      for (const trial of trials) {
        const { work, patch } = records[trial.repeat - 1]!.get(trial.instanceId)!;
        if (work.turns === 0 && patch === undefined) continue;
        trial.agent = work;
        onEvent({ type: 'spent', costUsd: work.costUsd });
      }
    },
    async predict(instance, context) {
      const { trial } = context;
      const record = records[trial.repeat - 1]!.get(instance.id)!;
      if (record.patch === undefined && !isOutOfBudget) {
        const { patch, ...ending } = await solve(instance, record, context);
        const problem = ending.failure?.problem;
        // The problem's remedy names a manifest's keys, so only the reworded message is kept.
        ending.failure &&= { ...ending.failure, message: inEvalTerms(ending.failure), problem: undefined };
        const { category, message = '' } = ending.failure ?? {};
        // An agent stopped by its own limits is scored. One stopped by the total budget or an outage can run again
        // later.
        if (category === 'environment') Object.assign(trial, { outcome: 'infrastructure', detail: message });
        else if (problem?.code === 'run_budget') {
          if (!isOutOfBudget)
            onEvent({ type: 'notice', message: 'The total budget is spent, so no more agents start.' });
          isOutOfBudget = true;
        } else {
          if (category)
            onEvent({
              type: 'notice',
              message: `[${record.attemptId}] stopped: ${message.split('\n', 1)[0]}`,
            });
          record.finish(patch, ending);
          writePredictions(trial.repeat);
        }
      }
      return record.patch === undefined ? undefined : { instanceId: instance.id, model, patch: record.patch };
    },
  };
}

function predictionLine({ instanceId, model, patch }: Prediction): string {
  return `${JSON.stringify({ instance_id: instanceId, model_name_or_path: model, model_patch: patch })}\n`;
}

/** Refuses to continue a run under other settings, since the results would be added up to one score. */
function keepSettings(folder: string, settings: Pick<AgentOptions, 'protectTests' | 'isReplay'>): void {
  const file = join(folder, 'settings.json');
  const remedy = 'Delete it, and make the same choice of --allow-test-edits and --replay as before.';
  const earlier = readEvalFile<typeof settings & { formatVersion: 1 }>(file, remedy) ?? settings;
  const flag =
    (earlier.protectTests !== settings.protectTests && '--allow-test-edits') ||
    (earlier.isReplay !== settings.isReplay && '--replay');
  if (flag)
    throw new UsageError(
      `This run id was started with another choice of ${flag}. Make the same choice, or give a new --run-id.`,
    );
  writeJsonFile(file, { formatVersion: 1, ...settings }, 2, { durable: true });
}
