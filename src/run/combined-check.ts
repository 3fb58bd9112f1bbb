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
import { detectsBuild, type Job, type Stream, withoutWork } from '../manifest/manifest.js';
import { commandFailure } from '../verify/command.js';
import { hiddenBy } from '../workspace/exclusions.js';
import { invertArtifact } from '../workspace/landing.js';
import { applyChanges, withTime } from '../workspace/tree.js';
import { attemptFor, type RunContext } from './context.js';
import { combine } from './review.js';

interface TreeOutcome {
  failure?: Failure;
  /** A detected build that failed. Verify goes on without it, because there is no change to blame. */
  skippedBuild?: Failure;
}

const distinct = (lists: string[][]): string[] => [...new Set(lists.flat())];

/** Installs, builds and verifies once more, on all that has landed together. Returns whether they pass. */
export async function checkCombined(run: RunContext): Promise<boolean> {
  if (!run.manifest.execution.combinedCheck || (run.lands && !run.ledger.needsCombinedCheck)) return true;
  const landed = run.manifest.streams.filter(({ id }) => run.landings.has(id));
  const checks = combinedStreams(run, landed);
  const failures: Failure[] = [];
  // Without verify commands there may be no install or build either, and then no check is reported.
  let hasRun = false;
  const emit = (event: AttemptEvent): void => {
    if (event.type === 'notice' && event.forSummary) return;
    hasRun = true;
    run.emit({ ...event, streamId: COMBINED_CHECK_ID, attemptId: COMBINED_CHECK_ID });
  };
  for (const stream of checks) {
    const { executor, snapshotOf } = await run.start();

    const attempt = attemptFor(run, { ...stream, deps: [] }, snapshotOf(stream), landed);

    const { failure, skippedBuild } = await verifyTree(executor, attempt, { signal: run.signal, emit });
    if (failure) failures.push(failure);
    else if (skippedBuild && !(await buildFailedBefore(run, executor, attempt, landed)))
      failures.push(skippedBuild);
  }
  const [first] = failures;
  const message = [
    'The streams pass alone, but not together.',
    ...failures.map((failure) => failure.message),
    run.lands
      ? 'Their changes are in your tree. To undo them: orchex-sandbox rollback'
      : 'Your tree is unchanged.',
  ].join('\n');
  if (hasRun || first)
    run.emit({ type: 'combined_check_finished', failure: first && { category: first.category, message } });
  if (run.lands) run.ledger.needsCombinedCheck = first !== undefined;
  return first === undefined;
}

/** Whether the detected build also fails without the streams' changes, those of earlier runs included. */
async function buildFailedBefore(
  run: RunContext,
  executor: Executor,
  attempt: Attempt,
  landed: Stream[],
): Promise<boolean> {
  const isHidden = hiddenBy(attempt.stream.sandbox.hide);
  const changes = combine(landed.map(({ id }) => run.landings.get(id)!.artifact)).filter(
    ({ path }) => !isHidden(path),
  );
  const tree = applyChanges(attempt.tree, withTime(invertArtifact(changes), Date.now() / 1000));
  const stream = { ...attempt.stream, verify: [] };
  const { skippedBuild } = await verifyTree(
    executor,
    { ...attempt, stream, tree },
    { signal: run.signal, emit() {} },
  );
  return skippedBuild !== undefined;
}

/** One job for each kind of sandbox, with the verify commands that have not passed on all changes together. */
function combinedStreams(run: RunContext, landed: Stream[]): Job[] {
  const ranNow = landed.filter(({ id }) => run.landings.get(id)!.runId === run.runId);
  const changers = ranNow.filter(({ id }) => run.landings.get(id)!.artifact.length > 0);
  const wasVerifiedWithAll = (stream: Stream): boolean => {
    const seen = new Set([stream, ...transitiveDeps(run.manifest.streams, stream.id)]);
    return (
      ranNow.includes(stream) &&
      !run.landings.get(stream.id)!.isVerifiedEarlier &&
      changers.every((changer) => seen.has(changer))
    );
  };
  const groups = new Map<string, Stream[]>();
  for (const stream of landed)
    remember(groups, digestOf(stream.sandbox, stream.build, detectsBuild(stream)), () => []).push(stream);

  return [...groups.values()].flatMap((group) => {
    const passed = new Set(group.filter(wasVerifiedWithAll).flatMap(({ verify }) => verify));
    // A command may need the files of those before it, so they run with it.
    const verify = distinct(
      group.map((stream) =>
        stream.verify.slice(0, stream.verify.findLastIndex((command) => !passed.has(command)) + 1),
      ),
    );
    if (verify.length === 0 && group.some(wasVerifiedWithAll)) return [];

    return {
      ...withoutWork(group[0]!),
      id: COMBINED_CHECK_ID,
      verify,
      owns: distinct(landed.map(({ owns }) => owns)),
      setup: distinct(group.map(({ setup }) => setup)),
      timeoutMs: Math.max(...group.map(({ timeoutMs }) => timeoutMs)),
    };
  });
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
