import { setTimeout as sleep } from 'node:timers/promises';
import type { Failure } from '../events.js';
import { digestOf } from '../json-file.js';
import { filesOf } from '../store/progress.js';
import { withoutNoise } from '../verify/failure-excerpt.js';
import { applyChanges, type Artifact, pathsOf, treeDigest } from '../workspace/tree.js';
import { diffApprovalReason } from './approval.js';
import type { AttemptResult } from './executor.js';
import { mayHeal } from './healing/healing-policy.js';
import type { StreamRun } from './stream-run.js';

/** Tries, and repairs or retries, until an artifact is verified and approved. Resolves with what stops that, if anything. */
export async function runChain(state: StreamRun): Promise<Failure | 'waiting' | undefined> {
  const { stream, run } = state;
  const { selfHealing } = run.manifest;
  for (let retries = 0; ;) {
    if (!state.progress.verified) {
      const { artifact, summary, failure } = await runAttempt(state);
      const { number, allowedUntil = selfHealing.maxAttempts } = state.progress;
      // A fix stream would go through the same setup before its agent could start.
      const hasAgent = stream.plan !== undefined && !state.endedInSetup;
      if (!failure) state.advance({ verified: { artifact, summary, isApproved: false } });
      else if (hasAgent && number < allowedUntil && mayHeal(selfHealing, failure)) {
        if (state.progress.repair?.outcome === outcomeOf(failure, artifact))
          return {
            ...failure,
            message: `${failure.message}\nHealing stopped, because the fix gave the same files and the same error.`,
          };
        await startFixStream(state, failure, artifact);
        continue;
      } else if (
        retries < stream.maxRetries &&
        (stream.plan === undefined || failure.category === 'environment')
      ) {
        await sleep(stream.retryDelayMs * stream.retryBackoff ** retries++, undefined, {
          signal: run.signal,
        });
        state.advance({ number: number + 1, ...(!failure.resumable && { checkpoint: undefined }) });
        continue;
      } else return failure;
    }

    const verified = state.progress.verified!;
    // Where nothing lands, the person decides later, by applying or merging it.
    const reason =
      verified.isApproved || !run.lands
        ? undefined
        : await diffApprovalReason(stream.approval, verified.artifact, state.first.snapshot.source);
    if (reason === undefined) return undefined;
    const verdict = await state.ask({
      subject: 'diff',
      reason,
      text: (await state.savePatch(verified.artifact)).toString(),
    });
    if (!verdict) return 'waiting';
    if (verdict.approved) return void state.advance({ verified: { ...verified, isApproved: true } });

    const rejection: Failure = {
      category: 'artifact',
      stage: 'approval',
      message: `The change was rejected: ${verdict.reason}`,
    };
    if (stream.plan === undefined) return rejection;
    // A person asked for this fix, so it gets a chain's worth of attempts of its own.
    await startFixStream(
      state,
      rejection,
      verified.artifact,
      state.progress.number + selfHealing.maxAttempts,
    );
  }
}

async function runAttempt(state: StreamRun): Promise<AttemptResult> {
  const { run, stream, first, ids } = state;
  const { attemptId, number, parentStreamId, repair } = state.progress;
  run.emit({ type: 'attempt_started', ...ids, attempt: number, parentStreamId });
  const plan = repair?.brief ?? goalOf(state);
  const result = await state.execute({
    ...first,
    id: attemptId,
    stream: { ...stream, plan },
    goal: goalOf(state),
    startFrom: repair?.startFrom,
    install: repair?.install,
  });
  // Work that was cut short has no artifact, but its last checkpoint has the files.
  const isCutShort = result.failure !== undefined && result.artifact.length === 0;
  const artifact = isCutShort
    ? (filesOf(state.progress.checkpoint) ?? repair?.startFrom ?? [])
    : result.artifact;
  await state.savePatch(artifact);
  run.emit({ type: 'attempt_finished', ...ids, ...result, artifact });
  return { ...result, artifact };
}

function outcomeOf({ category, stage, message }: Failure, artifact: Artifact): string {
  return digestOf(
    category,
    stage,
    withoutNoise(message),
    treeDigest(applyChanges(new Map(), artifact)),
    pathsOf(artifact),
  );
}

function goalOf({ stream, progress }: StreamRun): string | undefined {
  return stream.plan !== undefined && progress.plan
    ? `${stream.plan}\n\nFollow this approved plan:\n${progress.plan.draft}`
    : stream.plan;
}

async function startFixStream(
  state: StreamRun,
  failure: Failure,
  artifact: Artifact,
  allowedUntil = state.progress.allowedUntil,
): Promise<void> {
  const { run, stream, first, progress } = state;
  const { planRepair } = await import('./healing/plan-repair.js');
  const { brief, install } = await planRepair({
    stream,
    goal: goalOf(state)!,
    failure: run.redactor.json(failure),
    base: first.tree,
    artifact,
    source: first.snapshot.source,
    strategies: run.manifest.selfHealing.strategies,
  });
  let attemptId = `${stream.id}-fix-${progress.number}`;
  while (run.manifest.streams.some(({ id }) => id === attemptId)) attemptId += '_';
  state.advance({
    attemptId,
    number: progress.number + 1,
    parentStreamId: progress.attemptId,
    allowedUntil,
    repair: {
      brief,
      outcome: outcomeOf(failure, artifact),
      startFrom: artifact,
      install: [...new Set([...(progress.repair?.install ?? []), ...install])],
    },
    checkpoint: undefined,
    verified: undefined,
  });
}
