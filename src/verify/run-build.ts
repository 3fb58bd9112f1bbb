import { printableLine } from '../terminal-text.js';
import { commandFailure } from './command-failure.js';
import { refuseRewrites } from './refuse-rewrites.js';
import { runInOrder } from './run-command.js';
import type { Untouched } from './untouched.js';
import type { StageResult, Verification } from './verification.js';

/** Derives all that is not source from the tree that would land. Nothing, where there is nothing to derive. */
export async function runBuild(
  verification: Verification,
  untouched: Untouched,
): Promise<StageResult | undefined> {
  const { build, artifact, timeoutMs, emit } = verification;
  const isDerived = await verification.derive();
  if (!build) return isDerived ? { outcome: 'passed' } : undefined;

  const sandbox = await verification.sandbox();
  const context = { phase: 'verify', stage: 'build', timeoutMs, emit } as const;
  const last = (await runInOrder(sandbox, build.commands, context)).at(-1)!;
  const failed = last.exitCode === 0 ? undefined : await untouched.compare('build', last, build.commands);
  // Nobody asked for a detected build, so one that never worked here does not stop the stream.
  if (failed && !(build.isDetected && failed.failsUntouched))
    throw commandFailure('verify', [failed], 'build');
  await refuseRewrites(sandbox, artifact, 'build');
  if (!failed) return { outcome: 'passed' };
  const message = `The detected build \`${printableLine(last.command)}\` fails on the untouched tree too, so the checks ran without it. Set build to the right commands, or to [].`;
  emit({ type: 'notice', level: 'warning', message, forSummary: true });
  return { outcome: 'skipped', detail: 'it fails on the untouched tree too' };
}
