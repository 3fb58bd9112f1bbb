import { EXIT } from '../../errors.js';
import { count, someOf } from '../../protocol/wording.js';
import { type RunTarget, targetOf } from '../../store/find-run.js';
import { ProjectStore } from '../../store/project-store.js';
import { applyRun, diffRun, rollbackRun } from '../../supervisor/review/review-run.js';
import { printable, printableLine } from '../../terminal-text.js';
import type { CommonFlags } from '../common-flags.js';
import { colourPatch } from '../colour-patch.js';
import { printProgress, printResult } from '../output.js';

type Flags = CommonFlags & RunTarget;

export async function diffCommand(word: string | undefined, flags: Flags): Promise<number> {
  const { patch, ...result } = await onTarget(diffRun, word, flags);
  const { stdout } = process;
  if (flags.json) printResult(true, { ...result, patch: patch.toString() }, []);
  else if (patch.length === 0) printProgress(`Run ${result.runId} has no changes to show.`);
  // In a pipe the patch stays exact, so that git can apply it.
  else stdout.write(stdout.isTTY ? colourPatch(printable(patch.toString()), stdout) : patch);
  return EXIT.complete;
}

export async function applyCommand(word: string | undefined, flags: Flags): Promise<number> {
  const result = await onTarget(applyRun, word, flags);
  printResult(flags.json, result, [outcome(result, 'Applied', 'has no change that your tree lacks')]);
  return EXIT.complete;
}

export async function rollbackCommand(word: string | undefined, flags: Flags): Promise<number> {
  const result = await onTarget(rollbackRun, word, flags);
  printResult(flags.json, result, [outcome(result, 'Rolled back', 'has no change in your tree')]);
  return EXIT.complete;
}

async function onTarget<Result extends { warnings: string[] }>(
  act: (root: string, target: RunTarget) => Promise<Result>,
  word: string | undefined,
  flags: Flags,
): Promise<Result> {
  const result = await act(flags.root, targetOf(new ProjectStore(flags.root), word, flags));
  for (const warning of result.warnings) printProgress(`warning: ${printableLine(warning)}`);
  return result;
}

function outcome(
  { runId, filesChanged }: { runId: string; filesChanged: string[] },
  verb: string,
  whyNothing: string,
): string {
  if (filesChanged.length === 0) return `Nothing to do: run ${runId} ${whyNothing}.`;
  return printableLine(
    `${verb} ${count(filesChanged.length, 'file')} of run ${runId}: ${someOf(filesChanged)}`,
  );
}
