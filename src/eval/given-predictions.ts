import { AgentRecord } from './agent-record.js';
import type { EvalOptions, Predictor } from './evaluate.js';
import { EvalFolders } from './folders.js';
import type { Prediction } from './instance.js';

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
  return {
    model,
    folders,
    repeats: 1,
    submitted: () => predictions,
    // Grading what `eval run --no-grade` wrote must not drop its costs from the result.
    prepare(trials) {
      for (const [index, instance] of instances.entries()) {
        const { patch, work } = new AgentRecord(folders.own, instance, 1);
        if (patch !== undefined && patch === byId.get(instance.id)?.patch) trials[index]!.agent = work;
      }
    },
    async predict({ id }, { trial }) {
      if (!byId.has(id)) trial.outcome = 'no_prediction';
      return byId.get(id);
    },
  };
}
