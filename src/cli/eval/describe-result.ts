import { inRepeat } from '../../eval/eval-folders.js';
import { type EvalResult, OUTCOMES, suspectPasses } from '../../eval/eval-result.js';
import { percent } from '../../eval/pass-at-k.js';
import { count } from '../../protocol/wording.js';
import { cost } from '../../report/wording.js';
import { printableLine } from '../../terminal-text.js';

export function describeResult(result: EvalResult): string[] {
  const { counts, repeats, trials } = result;
  const lines = [
    `${result.model}, run ${result.runId}: ${count(result.instances, 'instance')}` +
      `${repeats > 1 ? `, ${repeats} repeats` : ''}, ${result.status}`,
    ...OUTCOMES.filter((outcome) => counts[outcome] > 0).map(
      (outcome) => `  ${outcome.padEnd(14)} ${String(counts[outcome]).padStart(5)}`,
    ),
    ...result.passAtK.map(
      ({ k, estimate, low, high }) =>
        `pass@${k}: ${percent(estimate)} (95% Wilson interval ${percent(low)} to ${percent(high)})`,
    ),
    ...suspectPasses(trials),
    ...trials
      .filter(({ outcome }) => outcome === 'infrastructure')
      .map(({ instanceId, repeat, detail }) => `Infrastructure: ${inRepeat(instanceId, repeat)}: ${detail}`),
    ...(trials.some(({ agent }) => agent) ? [`Cost: ${cost(result.costUsd)}`] : []),
    ...result.summaries.map((path) => `Official summary: ${path}`),
    `Results: ${result.folder}`,
    ...(result.status === 'complete'
      ? []
      : ['Run the same command again to go on: what has finished is kept.']),
  ];
  return lines.map(printableLine);
}
