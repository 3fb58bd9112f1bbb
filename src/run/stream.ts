import { relative } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { AttemptResult } from '../attempt/attempt.js';
import { StreamError } from '../core/errors.js';
import type { Failure } from '../core/events.js';
import { digestOf } from '../core/files.js';
import { transitiveDeps } from '../manifest/graph.js';
import { type Stream, withoutChecks } from '../manifest/manifest.js';
import type { Artifact } from '../protocol/file-entry.js';
import { someOf } from '../protocol/wording.js';
import type { LedgerEntry } from '../store/ledger.js';
import { type Receipt, recordLanding } from '../store/recovery.js';
import { withoutNoise } from '../verify/output/excerpt.js';
import { land } from '../workspace/landing.js';
import { secureContent } from '../workspace/stored-content.js';
import { applyChanges, changedPaths, treeDigest } from '../workspace/tree.js';
import { diffApprovalReason } from './approval.js';
import { attemptFor, type RunContext } from './context.js';
import { mayHeal } from './healing/policy.js';
import type { TaskOutcome } from './scheduler.js';
import { type Decision, depRuns, fingerprintOf } from './selection.js';
import { progressFile, StreamState } from './stream-state.js';

const AGENT_FILE =
  /(^|\/)(((agents?|claude|gemini|qwen)(\.\w+)?|copilot-instructions|[^/]+\.(instructions|prompt|agent))\.md|\.(cursor|windsurf|cline)rules|\.mcp\.json|opencode\.jsonc?|\.aider[\w.]*|\.(agents|claude|codex|cursor|gemini|kiro|opencode|roo|windsurf))(\/|$)/i;

/** A stream's life: agree on its plan, try until an artifact is verified and approved, and land that. */
export async function runStream(
  run: RunContext,
  stream: Stream,
  decision: Decision,
  takeTurn: () => Promise<void>,
): Promise<TaskOutcome> {
  const streamId = stream.id;
  const afterFailure = stream.continueOnError ? 'done' : 'failed';
  if (decision.action === 'skip') {
    const { status, reason, failure } = decision;
    run.emit({ type: 'stream_finished', streamId, status, reason, failure });
    return failure ? afterFailure : 'done';
  }
  if (decision.action === 'reuse' && reuse(run, stream, decision.entry)) return 'done';

  await takeTurn();
  const { executor, snapshotOf } = await run.start();
  const first = attemptFor(run, stream, snapshotOf(stream), transitiveDeps(run.manifest.streams, streamId));

  const afresh = decision.action === 'run' && decision.afresh === true;
  const state = new StreamState(run, executor, stream, first, afresh);
  const { number, verified } = state.progress;
  run.emit({ type: 'stream_started', streamId, earlierAttempts: verified ? number : number - 1 });

  const stop = (await agreeOnPlan(state)) ?? (await tryUntilApproved(state)) ?? (await landStream(state));
  if (stop === 'waiting') {
    run.emit({ type: 'stream_finished', streamId, status: 'awaiting_approval' });
    return 'waiting';
  }
  if (!stop?.resumable) state.forget();
  run.emit({ type: 'stream_finished', streamId, status: stop ? 'failed' : 'complete', failure: stop });
  return stop ? afterFailure : 'done';
}

/** Takes an earlier run's landing as this one's, unless a dep has landed again since. */
function reuse(run: RunContext, stream: Stream, entry: LedgerEntry): boolean {
  if (Object.entries(depRuns(run.landings, stream)).some(([dep, runId]) => entry.depRuns[dep] !== runId))
    return false;
  const progress = progressFile(run, stream);
  const saved = progress.read();
  // Saved progress with the same artifact is left from a kill just after the landing. Any other is an unfinished rerun.
  if (saved && digestOf(saved.verified?.artifact) !== digestOf(entry.artifact)) return false;
  if (!entry.landed) run.ledger.write(stream.id, { ...entry, landed: true });
  progress.remove();
  run.landings.set(stream.id, entry);
  run.emit({
    type: 'stream_finished',
    streamId: stream.id,
    status: 'complete',
    reason: `landed in run ${entry.runId}`,
  });
  return true;
}

/** Has the agent draft its plan until a person approves one. Resolves with what stops the stream, if anything. */
async function agreeOnPlan(state: StreamState): Promise<Failure | 'waiting' | undefined> {
  const { stream } = state;
  while (stream.approval.plan && !state.progress.plan?.isApproved) {
    const { draft: saved, feedback = [] } = state.progress.plan ?? {};
    const draft =
      saved ??
      (stream.plan === undefined
        ? [...stream.setup, ...stream.commands].join('\n')
        : await draftPlan(state, feedback));
    if (typeof draft !== 'string') return draft;
    state.advance({ plan: { draft, isApproved: false, feedback }, checkpoint: undefined });

    const verdict = await state.ask({ subject: 'plan', reason: 'every plan needs approval', text: draft });
    if (!verdict) return 'waiting';
    if (verdict.approved) state.advance({ plan: { draft, isApproved: true, feedback } });
    else if (stream.plan === undefined)
      return { category: 'artifact', message: `Its commands were rejected: ${verdict.reason}` };
    else {
      const rejection = `This plan was rejected:\n${draft}\n\nThe reason: ${verdict.reason}`;
      state.advance({ plan: { isApproved: false, feedback: [...feedback, rejection] } });
    }
  }
  return undefined;
}

/** The agent owns no files while it drafts, so no work can happen before the approval. */
async function draftPlan(state: StreamState, feedback: string[]): Promise<string | Failure> {
  const { stream, first } = state;
  const plan = [
    'Do not do this task yet. Read what you need, and reply with your plan for it: the files that you will change, ' +
      'how, and what is unclear. A person will approve it or send it back.',
    `You will then own: ${stream.owns.join(', ')}`,
    `The task:\n${stream.plan}`,
    ...feedback,
  ].join('\n\n');
  const planner = withoutChecks({
    ...stream,
    plan,
    agent: undefined,
    owns: [],
    reads: [...stream.owns, ...stream.reads],
    build: [],
    verify: [],
  });
  const { summary, failure } = await state.execute({
    ...first,
    id: `${stream.id}@plan-${feedback.length + 1}`,
    stream: planner,
  });
  return failure ?? summary;
}

/** Tries, and repairs or retries, until an artifact is verified and approved. Resolves with what stops that, if anything. */
async function tryUntilApproved(state: StreamState): Promise<Failure | 'waiting' | undefined> {
  const { stream, run } = state;
  const { selfHealing } = run.manifest;
  for (let retries = 0; ;) {
    if (!state.progress.verified) {
      const { artifact, summary, session, failure } = await tryOnce(state);
      const { number, allowedUntil = selfHealing.maxAttempts } = state.progress;
      // A fix stream would go through the same setup before its agent could start.
      const hasAgent = stream.plan !== undefined && !state.endedInSetup;
      if (!failure) state.advance({ verified: { artifact, summary, session, isApproved: false } });
      else if (hasAgent && number < allowedUntil && mayHeal(selfHealing, failure)) {
        if (state.progress.repair?.outcome === outcomeOf(failure, artifact))
          return {
            ...failure,
            message: `${failure.message}\nHealing stopped, because the fix gave the same files and the same error.`,
          };
        await startFixStream(state, failure, { artifact, session });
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
    pointOutAgentFiles(state, verified.artifact);
    // In a dry run or on a branch, the user decides later, by applying or merging the result.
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
    if (verdict.approved) {
      state.advance({ verified: { ...verified, isApproved: true } });
      return undefined;
    }

    const rejection: Failure = {
      category: 'artifact',
      stage: 'approval',
      message: `The change was rejected: ${verdict.reason}`,
    };
    if (stream.plan === undefined) return rejection;
    // A person asked for this fix, so it gets a full number of attempts of its own.
    const allowedUntil = state.progress.number + selfHealing.maxAttempts;
    await startFixStream(state, rejection, verified, allowedUntil);
  }
}

/** Such a change steers the agents that work on the project later, outside any sandbox. */
function pointOutAgentFiles({ run, ids }: StreamState, artifact: Artifact): void {
  const paths = artifact.map(({ path }) => path).filter((path) => AGENT_FILE.test(path));
  if (paths.length === 0) return;
  const message = `It changes what instructs or configures coding agents: ${someOf(paths, 10)}. Read that change.`;
  run.emit({ type: 'notice', ...ids, level: 'warning', message, forSummary: true });
}

async function tryOnce(state: StreamState): Promise<AttemptResult> {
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
    session: repair?.session,
  });
  await state.savePatch(result.artifact);
  const { artifact, summary, failure } = result;
  run.emit({ type: 'attempt_finished', ...ids, artifact, summary, failure });
  return result;
}

async function startFixStream(
  state: StreamState,
  failure: Failure,
  { artifact, session }: Pick<AttemptResult, 'artifact' | 'session'>,
  allowedUntil = state.progress.allowedUntil,
): Promise<void> {
  const { run, stream, first, progress } = state;
  const { planRepair } = await import('./healing/repair.js');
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
      session,
      install: [...new Set([...(progress.repair?.install ?? []), ...install])],
    },
    checkpoint: undefined,
    verified: undefined,
  });
}

function goalOf({ stream, progress }: StreamState): string | undefined {
  return stream.plan !== undefined && progress.plan
    ? `${stream.plan}\n\nFollow this approved plan:\n${progress.plan.draft}`
    : stream.plan;
}

/** A digest of a failed attempt's error and files, to notice a fix that changed nothing. */
function outcomeOf({ category, stage, message }: Failure, artifact: Artifact): string {
  return digestOf(
    category,
    stage,
    withoutNoise(message),
    treeDigest(applyChanges(new Map(), artifact)),
    changedPaths(artifact),
  );
}

async function landStream(state: StreamState): Promise<Failure | undefined> {
  const { run, stream, ids } = state;
  const { store, ledger, runId } = run;
  const isVerifiedEarlier = !state.hasWorked;
  const { artifact } = state.progress.verified!;
  const summary = run.redactor.text(state.progress.verified!.summary);
  const fingerprint = fingerprintOf(stream);
  const delivery = { ...ids, artifact, summary, fingerprint, depRuns: depRuns(run.landings, stream) };
  if (isVerifiedEarlier) await state.savePatch(artifact);
  const deliver = (type: 'landed' | 'held'): undefined => {
    run.landings.set(stream.id, { ...delivery, runId, isVerifiedEarlier, time: Date.now() });
    run.emit({ type, ...delivery });
  };
  if (!run.lands) {
    await secureContent(store.root, artifact, store.blobs);
    return deliver('held');
  }

  run.emit({ type: 'phase', phase: 'land', ...ids });
  ledger.needsCombinedCheck = true;
  const receipt: Receipt = { runId, feature: run.manifest.feature, deliveries: [delivery] };
  try {
    await land(store.root, artifact, {
      blobs: store.blobs,
      journalDirectory: store.journals,
      permissionsFile: store.deletedPermissions,
      id: `${runId}-${stream.id}`,
      receipt,
      onLanded() {
        recordLanding(store, receipt);
        deliver('landed');
      },
    });
  } catch (error) {
    if (!(error instanceof StreamError)) throw error;
    const message = `${error.message}\nIts patch is kept in ${relative(store.root, run.record.patchFile(ids.attemptId))}.`;
    return { category: error.category, resumable: error.category === 'environment', message };
  }
  return undefined;
}
