import { type AttemptEvent, type CommandOutcome, type Failure, failureOf } from '../events.js';
import { commandFailure } from '../verify/command-failure.js';
import type { Attempt, AttemptContext, Executor } from './executor.js';

export interface TreeVerdict {
  failure?: Failure;
  /** A detected build that failed. Verify goes on without it, because there is no change to blame. */
  skippedBuild?: Failure;
}

/** Installs, builds and verifies an attempt's tree as it is. The attempt's stream has no work. */
export async function verifyTree(
  executor: Executor,
  attempt: Attempt,
  { signal, emit }: Pick<AttemptContext, 'signal' | 'emit'>,
): Promise<TreeVerdict> {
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
