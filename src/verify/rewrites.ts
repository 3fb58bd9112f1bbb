import { StreamError } from '../core/errors.js';
import { sameEntry } from '../protocol/file-entry.js';
import { someOf } from '../protocol/wording.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import type { Artifact } from '../workspace/tree.js';
import type { CommandStage } from './verification.js';

/** Throws if the commands of a stage changed the files that they were to check. */
export async function refuseRewrites(
  sandbox: Sandbox,
  artifact: Artifact,
  stage: CommandStage | 'build' | 'verify',
  { stopsProcesses = true } = {},
): Promise<void> {
  const find = (): Promise<string[]> => rewrittenFiles(sandbox, artifact);
  const rewritten = await (stopsProcesses ? sandbox.whileStill(find) : find());
  if (rewritten.length === 0) return;
  const remedy =
    stage === 'build'
      ? 'Run the build as the last step of the work, or add output that should not land to .gitignore.'
      : `Run commands that rewrite files (formatters, generators) as part of the work, and let ${stage} only check.`;
  throw new StreamError(
    'artifact',
    `The ${stage} commands changed ${someOf(rewritten, 10)}, so what passed is not what would land. ${remedy}`,
    { stage },
  );
}

/** Files of the verified tree that no longer hold what they did. New files are only output. */
async function rewrittenFiles(sandbox: Sandbox, artifact: Artifact): Promise<string[]> {
  const intended = new Map(artifact.map((change) => [change.path, change]));
  const found = new Map((await sandbox.files.changes()).map((change) => [change.path, change]));
  return [...new Map([...intended, ...found])]
    .filter(([path, { before }]) => {
      const expected = intended.has(path) ? intended.get(path)!.after : before;
      const actual = found.has(path) ? found.get(path)!.after : before;
      return (expected !== null || intended.has(path)) && !sameEntry(expected, actual);
    })
    .map(([path]) => path);
}
