import { relative } from 'node:path';
import { StreamError } from '../errors.js';
import type { Failure } from '../events.js';
import { digestOf } from '../json-file.js';
import { transitiveDeps } from '../manifest/graph.js';
import type { Stream } from '../manifest/manifest.js';
import type { LedgerEntry } from '../store/ledger.js';
import { land } from '../workspace/land.js';
import { agreeOnPlan } from './agree-on-plan.js';
import { attemptFor } from './attempt-for.js';
import { runChain } from './run-chain.js';
import type { RunContext } from './run-context.js';
import type { TaskOutcome } from './scheduler.js';
import { type Decision, depRuns, fingerprintOf } from './selection.js';
import { progressFile, StreamRun } from './stream-run.js';

/** Takes one stream from its decision to its end. */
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
  const followers = run.manifest.streams.filter(({ deps }) => deps.includes(streamId));
  const state = new StreamRun(
    run,
    executor,
    { ...first, followers },
    decision.action === 'run' && decision.afresh === true,
  );
  const { number, verified } = state.progress;
  run.emit({ type: 'stream_started', streamId, earlierAttempts: verified ? number : number - 1 });

  const stop = (await agreeOnPlan(state)) ?? (await runChain(state)) ?? (await landStream(state));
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
  // Progress beside a landing is left from a kill just after it, or else is a forced rerun that has not finished.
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

async function landStream(state: StreamRun): Promise<Failure | undefined> {
  const { run, stream, ids } = state;
  const { store, ledger, runId } = run;
  const isVerifiedEarlier = !state.hasWorked;
  const { artifact, summary } = state.progress.verified!;
  const landing = { runId, attemptId: ids.attemptId, artifact, summary: run.redactor.text(summary) };
  const entry = { ...landing, fingerprint: fingerprintOf(stream), depRuns: depRuns(run.landings, stream) };
  if (isVerifiedEarlier) await state.savePatch(artifact);
  const deliver = (type: 'landed' | 'held'): undefined => {
    run.landings.set(stream.id, { ...landing, isVerifiedEarlier, time: Date.now() });
    run.emit({ type, ...ids, artifact, summary, fingerprint: entry.fingerprint, depRuns: entry.depRuns });
  };
  if (!run.lands) return deliver('held');

  run.emit({ type: 'phase', phase: 'land', ...ids });
  ledger.needsCombinedCheck = true;
  ledger.write(stream.id, { ...entry, landed: false });
  try {
    await land(store.root, artifact, {
      blobs: store.blobs,
      journalDirectory: store.journals,
      id: `${runId}-${stream.id}`,
    });
  } catch (error) {
    if (!(error instanceof StreamError)) throw error;
    const message = `${error.message}\nIts patch is kept in ${relative(store.root, run.record.patchFile(ids.attemptId))}.`;
    return { category: error.category, resumable: error.category === 'environment', message };
  }
  ledger.write(stream.id, { ...entry, landed: true });
  return deliver('landed');
}
