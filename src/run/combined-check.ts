import type { Attempt, AttemptContext, Executor } from '../attempt/attempt.js';
import {
  type AttemptEvent,
  COMBINED_CHECK_ID,
  type CommandOutcome,
  type Failure,
  failureOf,
} from '../core/events.js';
import { digestOf } from '../core/files.js';
import { remember } from '../core/memoize.js';
import { transitiveDeps } from '../manifest/graph.js';
import {
  type Checks,
  detectsBuild,
  type Job,
  type Stream,
  withGrants,
  withoutWork,
} from '../manifest/manifest.js';
import type { Artifact } from '../protocol/file-entry.js';
import { commandFailure } from '../verify/command.js';
import type { CommandStage } from '../verify/verification.js';
import { applyChanges, combine, withTime } from '../workspace/tree.js';
import { attemptFor, type RunContext, undoOf } from './context.js';

interface TreeOutcome {
  failure?: Failure;
  /** A detected build that failed. Verify goes on without it, because there is no change to blame. */
  skippedBuild?: Failure;
}

interface CombinedJob {
  stream: Job;
  /** The streams with its kind of sandbox. */
  group: Stream[];
  /** The streams whose changes its compile, lint and test stages judge. */
  checked?: Stream[];
}

export const distinct = (lists: string[][]): string[] => [...new Set(lists.flat())];

/** A part of the combined check that failed. */
export interface CombinedFailure extends CombinedJob {
  failure: Failure;
  landed?: Attempt['landed'];
}

/** The streams that have landed, with their grants, in the order of their landing. */
export function landedStreams(run: RunContext, added: Stream[] = []): Stream[] {
  const byId = new Map([...run.manifest.streams, ...added].map((stream) => [stream.id, stream]));
  return [...run.landings].flatMap(([id, { grants }]) =>
    byId.has(id) ? withGrants(byId.get(id)!, grants) : [],
  );
}

/** Installs, builds and verifies once more, on all that has landed together, `repair` included. Returns what failed. */
export async function checkCombined(run: RunContext, repair?: Stream): Promise<CombinedFailure[]> {
  if (!run.manifest.execution.combinedCheck || (run.lands && !run.ledger.needsCombinedCheck)) return [];
  const inOrder = landedStreams(run, repair && [repair]);
  const position = new Map(run.manifest.streams.map(({ id }, index) => [id, index]));
  const landed = inOrder
    .filter(({ id }) => position.has(id))
    .sort((a, b) => position.get(a.id)! - position.get(b.id)!);
  const jobs = combinedJobs(run, landed, repair !== undefined);
  const changes = combine(inOrder.map(({ id }) => run.landings.get(id)!.artifact));
  const failures: CombinedFailure[] = [];
  // Without verify commands there may be no install or build either, and then no check is reported.
  let hasRun = false;
  const emit = (event: AttemptEvent): void => {
    if (event.type === 'notice' && event.forSummary) return;
    hasRun = true;
    run.emit({ ...event, streamId: COMBINED_CHECK_ID, attemptId: COMBINED_CHECK_ID });
  };
  for (const job of jobs) {
    const { stream, checked } = job;
    const { executor, snapshotOf } = await run.start();

    const attempt = attemptFor(run, { ...stream, deps: [] }, snapshotOf(stream), [...run.landings.keys()]);
    if (checked) {
      const undo = undoOf(attempt, changes);
      const judged = [...checked, ...(repair ? [repair] : [])];
      const own = new Set(judged.flatMap(({ id }) => run.landings.get(id)!.artifact.map(({ path }) => path)));
      attempt.landed = { undo, paths: undo.map(({ path }) => path).filter((path) => own.has(path)) };
    }

    const outcome = await verifyTree(executor, attempt, { signal: run.signal, emit });
    const brokeBuild =
      !outcome.failure && outcome.skippedBuild && !(await buildFailedBefore(run, executor, attempt, changes));
    const failure = brokeBuild ? outcome.skippedBuild : outcome.failure;
    if (failure) failures.push({ ...job, failure, landed: attempt.landed });
  }
  const first = failures[0]?.failure;
  const message = [
    'The streams pass alone, but not together.',
    ...failures.map(({ failure }) => failure.message),
    run.lands
      ? 'Their changes are in your tree. To undo them: orchex-sandbox rollback'
      : 'Your tree is unchanged.',
  ].join('\n');
  if (hasRun || first)
    run.emit({ type: 'combined_check_finished', failure: first && { category: first.category, message } });
  if (run.lands) run.ledger.needsCombinedCheck = first !== undefined;
  return failures;
}

/** Whether the detected build also fails without the streams' changes, those of earlier runs included. */
async function buildFailedBefore(
  run: RunContext,
  executor: Executor,
  attempt: Attempt,
  changes: Artifact,
): Promise<boolean> {
  const tree = applyChanges(attempt.tree, withTime(undoOf(attempt, changes), Date.now() / 1000));
  const stream = { ...withoutWork(attempt.stream), verify: [] };
  const { skippedBuild } = await verifyTree(
    executor,
    { ...attempt, stream, tree, landed: undefined },
    { signal: run.signal, emit() {} },
  );
  return skippedBuild !== undefined;
}

/** For each kind of sandbox, the checks and verify commands that have not passed on all changes together. */
function combinedJobs(run: RunContext, landed: Stream[], isRepaired: boolean): CombinedJob[] {
  const ranNow = landed.filter(({ id }) => run.landings.get(id)!.runId === run.runId);
  const changers = ranNow.filter(({ id }) => run.landings.get(id)!.artifact.length > 0);
  const wasVerifiedWithAll = (stream: Stream): boolean => {
    const seen = new Set([stream, ...transitiveDeps(run.manifest.streams, stream.id)].map(({ id }) => id));
    return (
      !isRepaired &&
      ranNow.includes(stream) &&
      !run.landings.get(stream.id)!.isVerifiedEarlier &&
      changers.every((changer) => seen.has(changer.id))
    );
  };
  const groups = groupBy(landed, (stream) => digestOf(stream.sandbox, stream.build, detectsBuild(stream)));

  return groups.flatMap((group) => {
    const passed = new Set(group.filter(wasVerifiedWithAll).flatMap(({ verify }) => verify));
    // A command may need the files of those before it, so they run with it.
    const verify = distinct(
      group.map((stream) =>
        stream.verify.slice(0, stream.verify.findLastIndex((command) => !passed.has(command)) + 1),
      ),
    );
    const stream = {
      ...withoutWork(group[0]!),
      id: COMBINED_CHECK_ID,
      verify,
      owns: distinct(landed.map(({ owns }) => owns)),
      setup: distinct(group.map(({ setup }) => setup)),
      timeoutMs: Math.max(...group.map(({ timeoutMs }) => timeoutMs)),
    };
    // Each stream's checks covered its own change only, so one that saw all changes does not stand for the others.
    const unchecked = groupBy(group.filter(hasCommandChecks), (each) => digestOf(commandChecks(each))).filter(
      (alike) => !alike.every(wasVerifiedWithAll),
    );
    if (unchecked.length === 0)
      return verify.length === 0 && group.some(wasVerifiedWithAll) ? [] : [{ stream, group }];
    return unchecked.map((checked, index) => ({
      stream: {
        ...stream,
        checks: { ...stream.checks, ...commandChecks(checked[0]!) },
        verify: index === 0 ? verify : [],
      },
      group,
      checked,
    }));
  });
}

function commandChecks({ checks: { compile, lint, test } }: Job): Pick<Checks, CommandStage> {
  return { compile, lint, test };
}

function hasCommandChecks(stream: Job): boolean {
  return Object.values(commandChecks(stream)).some((setting) => setting === 'auto' || setting.length > 0);
}

function groupBy(streams: Stream[], keyOf: (stream: Stream) => string): Stream[][] {
  const groups = new Map<string, Stream[]>();
  for (const stream of streams) remember(groups, keyOf(stream), () => []).push(stream);
  return [...groups.values()];
}

/** Installs, builds and verifies an attempt's tree as it is. The attempt's stream has no work. */
export async function verifyTree(
  executor: Executor,
  attempt: Attempt,
  { signal, emit }: Pick<AttemptContext, 'signal' | 'emit'>,
): Promise<TreeOutcome> {
  let failedBuild: CommandOutcome | undefined;
  const watch = (event: AttemptEvent): void => {
    if (event.type === 'command_finished' && event.stage === 'build' && event.exitCode !== 0)
      failedBuild = event;
    emit(event);
  };
  // Without `startFrom`, setup's changes to the stream's own files would count as its work.
  const { failure } = await executor.execute(
    { ...attempt, startFrom: [] },
    { signal, emit: watch, checkpoint() {} },
  );
  if (failure || !failedBuild) return { failure };
  const finished = { ...failedBuild, outputs: [failedBuild.output] };
  return { skippedBuild: failureOf(commandFailure('verify', [finished], 'build')) };
}
