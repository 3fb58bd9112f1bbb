import { type Stage, StreamError } from '../core/errors.js';
import type { Tier } from '../core/events.js';
import { printableLine } from '../core/text.js';
import type { Stream } from '../manifest/manifest.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import { commandFailure, type FinishedCommand, runInOrder, runReportedCommand } from './command.js';
import { refuseRewrites } from './rewrites.js';
import { checkParse } from './syntax/parse-stage.js';
import { Untouched } from './untouched.js';
import type { StageResult, Verification } from './verification.js';

/** Cheapest first. */
const STAGES: Stage[] = ['parse', 'build', 'compile', 'lint', 'test', 'verify', 'review', 'consensus'];

/** The tiers in which a stage on `auto` runs. */
const AUTO_TIERS: Partial<Record<Stage, Tier[]>> = {
  compile: ['quick', 'standard', 'complex'],
  lint: ['standard', 'complex'],
  test: ['standard', 'complex'],
  review: ['complex'],
  consensus: ['complex'],
};

type Settings = Pick<Stream, 'checks' | 'verify'>;

/** Runs the stages that are on, and throws at the first that fails. */
export async function verifyArtifact(verification: Verification): Promise<void> {
  let opened: Sandbox | undefined;
  await runStages({ ...verification, sandbox: async () => (opened = await verification.sandbox()) });
  // Such a file may be what a test compared with, and a fresh checkout would not have it.
  const own = new Set(verification.artifact.map(({ path }) => path));
  const paths = (await opened?.files.newSource())?.filter((path) => !own.has(path));
  if (paths?.length) verification.emit({ type: 'new_files', phase: 'verify', paths });
}

async function runStages(verification: Verification): Promise<void> {
  const { emit } = verification;
  const stages = STAGES.filter((stage) => modeOf(stage, verification) !== 'off');
  const isAuto = (stage: Stage): boolean => modeOf(stage, verification) === 'auto';
  if (verification.build || stages.some((stage) => stage !== 'parse' && stage !== 'build'))
    emit({ type: 'phase', phase: 'verify' });
  const untouched = new Untouched(verification);
  const tier = stages.some(isAuto) ? await (await import('./tier.js')).tierOf(verification) : undefined;

  for (const stage of stages) {
    const event = { type: 'stage_finished', stage, tier } as const;
    if (tier && isAuto(stage) && !AUTO_TIERS[stage]!.includes(tier)) {
      emit({ ...event, outcome: 'skipped', detail: `not run for a ${tier} change` });
      continue;
    }
    try {
      const result = await runStage(stage, verification, untouched);
      if (result) emit({ ...event, ...result });
    } catch (error) {
      if (error instanceof StreamError) {
        error.details.stage ??= stage;
        emit({ ...event, outcome: 'failed', detail: error.message.split('\n', 1)[0] });
      }
      throw error;
    }
  }
}

/** Whether commands will run whatever the change turns out to be. */
export function alwaysNeedsSandbox(settings: Settings): boolean {
  return (['compile', 'lint', 'test', 'verify'] as const).some((stage) => modeOf(stage, settings) === 'on');
}

function modeOf(stage: Stage, { checks, verify }: Settings): 'on' | 'auto' | 'off' {
  // Whether there is anything to install or build depends on the change.
  if (stage === 'build') return 'on';
  const setting = stage === 'verify' ? verify : checks[stage];
  if (typeof setting === 'string') return setting;
  return (Array.isArray(setting) ? setting.length > 0 : setting) ? 'on' : 'off';
}

async function runStage(
  stage: Stage,
  verification: Verification,
  untouched: Untouched,
): Promise<StageResult | undefined> {
  switch (stage) {
    case 'parse':
      await checkParse(verification);
      return { outcome: 'passed' };
    case 'build':
      return runBuild(verification, untouched);
    case 'verify':
      return runVerifyCommands(verification, untouched);
    case 'review':
    case 'consensus':
      return (await import('./review.js')).runReview(stage, verification);
    default:
      return (await import('./checks/stage.js')).runChecks(stage, verification, untouched);
  }
}

/** Runs every command, even after one fails. That it failed before the change too is no excuse. */
async function runVerifyCommands(verification: Verification, untouched: Untouched): Promise<StageResult> {
  const { verify, artifact, timeoutMs, emit } = verification;
  const sandbox = await verification.sandbox();
  const failed: FinishedCommand[] = [];
  for (const [index, command] of verify.entries()) {
    // No command may judge files that an earlier one rewrote. A server that one started keeps running.
    if (index > 0 && failed.length === 0)
      await refuseRewrites(sandbox, artifact, 'verify', { stopsProcesses: false });
    const outcome = await runReportedCommand(sandbox, command, {
      phase: 'verify',
      stage: 'verify',
      timeoutMs,
      emit,
    });
    if (outcome.exitCode !== 0) failed.push(outcome);
  }
  if (failed.length > 0) {
    const compared: FinishedCommand[] = [];
    for (const each of failed) compared.push(await untouched.compare('verify', each, verify));
    throw commandFailure('verify', compared, 'verify');
  }
  await refuseRewrites(sandbox, artifact, 'verify');
  return { outcome: 'passed' };
}

/** Derives all that is not source from the tree that would land. Nothing, where there is nothing to derive. */
async function runBuild(verification: Verification, untouched: Untouched): Promise<StageResult | undefined> {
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
