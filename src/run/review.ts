/** Looking at a finished run's changes, applying them, and taking them back. */
import { UsageError } from '../core/errors.js';
import type { Delivery } from '../core/events.js';
import { type Artifact, type Change, sameEntry } from '../protocol/file-entry.js';
import { Ledger } from '../store/ledger.js';
import { findRun, readEvents, type RunTarget } from '../store/past-runs.js';
import { openProject, ProjectStore } from '../store/project.js';
import type { StreamSummary } from '../store/summary.js';
import { entriesOnDisk, invertArtifact, land } from '../workspace/landing.js';
import { renderPatch } from '../workspace/patch.js';

interface ReviewResult {
  formatVersion: 1;
  runId: string;
  streams: string[];
  /** The files that this call wrote or, for a diff, that it shows. */
  filesChanged: string[];
  warnings: string[];
}

const changedFiles = ({ filesChanged }: StreamSummary): boolean => filesChanged.length > 0;

/** A stream that failed or waits has a diff too: that of its last attempt. */
export async function diffRun(root: string, target: RunTarget): Promise<ReviewResult & { patch: Buffer }> {
  const store = new ProjectStore(root);
  const { runId, streams } = findRun(
    store,
    target,
    (stream) => changedFiles(stream) || stream.chain.length > 0,
  );
  const latest = new Map<string, Artifact>();
  for (const event of readEvents(store, runId)) {
    if (event.type !== 'attempt_finished' && event.type !== 'landed' && event.type !== 'held') continue;
    const isShown =
      target.stream === undefined
        ? streams[event.streamId]?.status !== 'failed'
        : event.streamId === target.stream;
    if (isShown) latest.set(event.streamId, event.artifact);
  }
  const failed = Object.keys(streams).filter(
    (id) => streams[id]!.status === 'failed' && target.stream === undefined,
  );
  const warnings = failed.map(
    (id) => `${id} failed and is left out. To see its attempt: orchex-sandbox diff ${id}`,
  );
  const artifact = combine([...latest.values()]);
  const patch = await renderPatch(artifact, store.blobs);
  return {
    formatVersion: 1,
    runId,
    streams: [...latest.keys()],
    filesChanged: artifact.map(({ path }) => path),
    warnings,
    patch,
  };
}

/** Lands verified work, all or nothing. A stream brings along the deps that it was verified with. */
export async function applyRun(root: string, target: RunTarget): Promise<ReviewResult> {
  using project = await openProject(root);
  const { store } = project;
  const { runId, feature, combinedCheck } = findRun(store, target, changedFiles);
  const all = deliveriesOf(store, runId);
  const wanted = new Set(chosen(all, target, runId).map(({ streamId }) => streamId));
  for (const { streamId, depRuns } of all.toReversed())
    if (wanted.has(streamId)) for (const dep of Object.keys(depRuns)) wanted.add(dep);
  const deliveries = all.filter(({ streamId }) => wanted.has(streamId));

  const result = await write(store, runId, deliveries, false);
  const ledger = new Ledger(store, feature);
  ledger.needsCombinedCheck ||= combinedCheck?.status === 'failed';
  for (const { streamId, attemptId, fingerprint, depRuns, artifact, summary } of deliveries) {
    ledger.write(streamId, { runId, attemptId, fingerprint, depRuns, artifact, summary, landed: true });
  }
  if (combinedCheck?.status === 'failed') result.warnings.push("That run's combined check failed.");
  return result;
}

/** Puts files back as they were before the run or the stream, all or nothing, and never over a later edit. */
export async function rollbackRun(root: string, target: RunTarget): Promise<ReviewResult> {
  using project = await openProject(root);
  const { store } = project;
  const { runId } = findRun(store, target, changedFiles);
  const all = deliveriesOf(store, runId);
  const deliveries = chosen(all, target, runId);
  const result = await write(store, runId, deliveries, true);
  const dependents = all.filter(
    (delivery) =>
      !deliveries.includes(delivery) &&
      Object.keys(delivery.depRuns).some((dep) => result.streams.includes(dep)),
  );
  return { ...result, warnings: dependents.map(({ streamId }) => `${streamId} was built on it, and stays.`) };
}

function chosen(all: Delivery[], { stream }: RunTarget, runId: string): Delivery[] {
  const deliveries = all.filter(({ streamId }) => stream === undefined || streamId === stream);
  if (deliveries.length === 0)
    throw new UsageError(
      `Run ${runId} has no verified changes${stream ? ` of ${stream}` : ''}. \`orchex-sandbox status\` says why.`,
    );
  return deliveries;
}

async function write(
  store: ProjectStore,
  runId: string,
  deliveries: Delivery[],
  isUndo: boolean,
): Promise<ReviewResult> {
  const forward = combine(deliveries.map(({ artifact }) => artifact));
  const whole = isUndo ? invertArtifact(forward) : forward;
  const onDisk = await entriesOnDisk(
    store.root,
    whole.map(({ path }) => path),
  );
  const artifact = whole.filter(({ path, after }) => !sameEntry(onDisk.get(path), after));
  await land(store.root, artifact, {
    blobs: store.blobs,
    journalDirectory: store.journals,
    id: `${runId}-${isUndo ? 'rollback' : 'apply'}`,
    restoring: isUndo,
  });
  return {
    formatVersion: 1,
    runId,
    streams: deliveries.map(({ streamId }) => streamId),
    filesChanged: artifact.map(({ path }) => path),
    warnings: [],
  };
}

/** What a run's streams landed, or would have, in order. */
export function deliveriesOf(store: ProjectStore, runId: string): Delivery[] {
  return readEvents(store, runId).filter((event) => event.type === 'landed' || event.type === 'held');
}

/** One artifact that does what these do in turn. */
export function combine(artifacts: Artifact[]): Artifact {
  const changes = new Map<string, Change>();
  for (const change of artifacts.flat())
    changes.set(change.path, { ...change, before: (changes.get(change.path) ?? change).before });
  return [...changes.values()]
    .filter(({ before, after }) => !sameEntry(before, after))
    .sort((a, b) => (a.path < b.path ? -1 : 1));
}
