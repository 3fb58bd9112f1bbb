import { join } from 'node:path';
import { AgentRecord } from './agent-record.js';
import type { EvalOptions, Predictor } from './evaluate.js';
import { EvalFolders, readEvalFile, RESULT_FILE } from './folders.js';
import type { Prediction } from './instance.js';
import type { EvalResult } from './result.js';

/** Predictions that were made elsewhere. As in the official harness, the first one's model names the summary. */
export function givenPredictions(
  byId: ReadonlyMap<string, Prediction>,
  { root, runId, instances }: EvalOptions,
): Predictor {
  const predictions = [...byId.values()];
  const { model } = predictions[0]!;
  const folders = new EvalFolders(root, runId, model);
  // A model name that cannot name a folder is refused before any work starts.
  for (const prediction of predictions) folders.logs(1, prediction.model, prediction.instanceId);
  const predictor: Predictor = {
    model,
    folders,
    repeats: 1,
    submitted: () => predictions,
    // Grading what `eval run --no-grade` wrote must not drop its costs and settings from the result.
    prepare(trials) {
      for (const [index, instance] of instances.entries()) {
        const { patch, work } = new AgentRecord(folders.own, instance, 1);
        if (patch !== undefined && patch === byId.get(instance.id)?.patch) trials[index]!.agent = work;
      }
      if (trials.some(({ agent }) => agent))
        predictor.experiment = readEvalFile<EvalResult>(join(folders.own, RESULT_FILE))?.experiment;
    },
    async predict({ id }, { trial }) {
      if (!byId.has(id)) trial.outcome = 'no_prediction';
      return byId.get(id);
    },
  };
  return predictor;
}
