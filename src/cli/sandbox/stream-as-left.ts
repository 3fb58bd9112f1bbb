import { UsageError } from '../../errors.js';
import { transitiveDeps } from '../../manifest/graph.js';
import { loadManifest } from '../../manifest/load-manifest.js';
import type { Stream } from '../../manifest/manifest.js';
import { ownershipOf } from '../../protocol/ownership.js';
import { findRun } from '../../store/find-run.js';
import type { ProjectStore } from '../../store/project-store.js';
import { readEvents } from '../../store/read-events.js';
import { readRuns } from '../../store/read-runs.js';
import type { RunSummary } from '../../store/run-summary.js';
import { linkFixStreams } from '../../supervisor/link-fix-streams.js';
import { combine, deliveriesOf } from '../../supervisor/review/deliveries.js';
import { hiddenBy } from '../../workspace/hidden-paths.js';
import { invertArtifact } from '../../workspace/land.js';
import type { Artifact } from '../../workspace/tree.js';

export interface StreamAsLeft {
  run: RunSummary;
  stream: Stream;
  streams: Stream[];
  /** Turn today's project into what the stream started from. */
  changes: Artifact;
  /** Its last attempt's files, if any were recorded. */
  startFrom?: Artifact;
}

/** Works out from the records what a stream's sandbox held when its work ended. */
export async function streamAsLeft(store: ProjectStore, id: string, runId?: string): Promise<StreamAsLeft> {
  // A diff can wait through several runs, and its files are in the record of the first.
  const run = findRun(
    store,
    { run: runId, stream: id },
    ({ chain, approval }) => chain.length > 0 || approval?.subject === 'plan',
  );
  if (run.manifest === undefined)
    throw new UsageError(
      `Run ${run.runId} had no manifest file, so its settings are not known. \`orchex-sandbox diff ${run.runId}\` shows its changes.`,
    );
  const streams = linkFixStreams((await loadManifest(store.root, run.manifest)).manifest.streams);
  const stream = streams.find((candidate) => candidate.id === id);
  if (!stream)
    throw new UsageError(`${run.manifest} no longer has a stream ${id}. Put it back to open its shell.`);

  const own =
    readEvents(store, run.runId)
      .flatMap((event) => ('artifact' in event && event.streamId === id ? [event.artifact] : []))
      .at(-1) ?? [];
  const { owns } = ownershipOf(stream.owns);
  const lost = own.find(({ path }) => !owns(path));
  if (lost)
    throw new UsageError(
      `${id} changed ${lost.path}, which it no longer owns. Add it to "owns" in ${run.manifest}.`,
    );

  const deps = new Set(transitiveDeps(streams, id).map((dep) => dep.id));
  const fromDeps = deliveriesOf(store, run.runId).filter(({ streamId }) => deps.has(streamId));
  const since = [...readRuns(store)]
    .filter((other) => other.runId >= run.runId)
    .reverse()
    .flatMap((other) => deliveriesOf(store, other.runId));
  const isHidden = hiddenBy(stream.sandbox.hide);
  const changes = [
    ...invertArtifact(combine(since.map(({ artifact }) => artifact))),
    ...fromDeps.flatMap(({ artifact }) => artifact),
    ...invertArtifact(own),
  ].filter(({ path }) => !isHidden(path));
  return { run, stream, streams, changes, startFrom: own.length > 0 ? own : undefined };
}
