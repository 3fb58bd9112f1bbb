// `apply --merge`: a dry run that merges verified work with the user's later edits and verifies it again, and then
// an ordinary `apply` of that run. So it lands all or nothing, and `rollback` gives the edits back.
import { relative } from 'node:path';
import { UsageError } from '../core/errors.js';
import type { Delivery, Failure } from '../core/events.js';
import { printableLine } from '../core/text.js';
import { dependencyOrder } from '../manifest/graph.js';
import type { LoadedManifest } from '../manifest/loader.js';
import { withGrants, withoutWork } from '../manifest/manifest.js';
import { someOf } from '../protocol/wording.js';
import { isRepairId } from '../store/summary.js';
import { deliver } from './delivery.js';
import { mergeWithTree } from './kept-work.js';
import type { ManifestRunOptions } from './run.js';
import type { TaskOutcome } from './scheduler.js';
import type { StreamState } from './stream-state.js';

/** The manifest and the options of the dry run. */
export function mergeRun(
  loaded: LoadedManifest,
  runId: string,
  deliveries: Delivery[],
): [LoadedManifest, Pick<ManifestRunOptions, 'merges' | 'dryRun'>] {
  const { manifest } = loaded;
  const byId = new Map(deliveries.map((delivery) => [delivery.streamId, delivery]));
  const streams = manifest.streams.map((stream) => {
    const { grants, depRuns = {} } = byId.get(stream.id) ?? {};
    const deps = [...new Set([...stream.deps, ...Object.keys(depRuns).filter((id) => byId.has(id))])];
    return { ...withGrants(stream, grants), deps, continueOnError: false };
  });
  // The repair of a combined check is in no manifest. The combined check verifies it here too.
  for (const { streamId: id, artifact, depRuns } of deliveries) {
    if (streams.some((stream) => stream.id === id)) continue;
    const deps = Object.keys(depRuns);
    const model = streams.find((stream) => deps.includes(stream.id));
    if (!model || !isRepairId(id))
      throw new UsageError(
        printableLine(`The manifest no longer has the stream ${id}, so it cannot be verified. Put it back.`),
      );
    streams.push({ ...model, id, name: id, deps, verify: [], owns: artifact.map(({ path }) => path) });
  }
  return [
    { ...loaded, manifest: { ...manifest, streams: dependencyOrder(streams) } },
    { merges: { runId, deliveries }, dryRun: true },
  ];
}

/** Leaves the stream's stored work alone, so that feedback can still take it up. */
export async function mergeStream(state: StreamState, delivery: Delivery): Promise<TaskOutcome> {
  const { run, stream, first, executor, ids } = state;
  run.emit({ type: 'stream_started', streamId: stream.id, earlierAttempts: 0 });
  run.emit({ type: 'attempt_started', ...ids, attempt: 1 });
  const { merged, conflicts } = await mergeWithTree(state, delivery.artifact);
  const artifact = conflicts.length > 0 ? delivery.artifact : merged;
  await state.savePatch(artifact);
  const patch = relative(run.store.root, run.record.patchFile(ids.attemptId));

  let failure: Failure | undefined;
  if (conflicts.length > 0) {
    const cause = `Your edits cannot be merged with its changes to ${someOf(conflicts, 10)}.`;
    const remedy = `To apply what fits, and do the rest yourself from that patch: git apply --reject ${patch}`;
    failure = { category: 'conflict', message: `${printableLine(cause)}\n${remedy}` };
  } else {
    // The reviewers have passed this work, and a merge calls no model.
    const checks = { ...stream.checks, review: 'off', consensus: 'off' } as const;
    const job = { ...withoutWork(stream), checks };
    ({ failure } = await executor.execute(
      { ...first, stream: job, startFrom: merged },
      { signal: run.signal, emit: (event) => run.emit({ ...event, ...ids }), checkpoint() {} },
    ));
  }
  const { summary, fingerprint, grants, earlier } = delivery;
  run.emit({ type: 'attempt_finished', ...ids, artifact, summary, failure });
  state.hasWorked = true;
  state.restore({ ...state.progress, grants, earlier, verified: { artifact, summary, isApproved: true } });
  failure ??= await deliver(state, { fingerprint });
  run.emit({
    type: 'stream_finished',
    streamId: stream.id,
    status: failure ? 'failed' : 'complete',
    failure,
  });
  return failure ? 'failed' : 'done';
}
