import type { Attempt, Executor } from '../attempt/attempt.js';
import { Host, type SnapshotOf } from '../attempt/host.js';
import type { Redactor } from '../broker/redactor.js';
import type { RunEventBody } from '../core/events.js';
import type { Job, Manifest, Stream } from '../manifest/manifest.js';
import type { Artifact } from '../protocol/file-entry.js';
import type { RemoteRun } from '../remote/executor.js';
import type { Ledger } from '../store/ledger.js';
import type { ProjectStore } from '../store/project.js';
import type { RunRecord } from '../store/run-record.js';
import { hiddenBy } from '../workspace/exclusions.js';
import type { Snapshot } from '../workspace/snapshot.js';
import { applyChanges, withTime } from '../workspace/tree.js';
import type { Approver, Verdict } from './approval.js';

interface Landing {
  /** The run in which it landed. If that is an earlier one, the snapshot holds the artifact already. */
  runId: string;
  attemptId: string;
  artifact: Artifact;
  summary: string;
  /** It was verified in an earlier run, so the project may have changed since. */
  isVerifiedEarlier?: boolean;
  /** When it landed, if in this run. Its files have that time in its dependents' sandboxes. */
  time?: number;
}

/** What the parts of one run share. */
export interface RunContext {
  runId: string;
  manifest: Manifest;
  store: ProjectStore;
  ledger: Ledger;
  record: RunRecord;
  redactor: Redactor;
  signal: AbortSignal;
  /** False in a dry run and on a branch: results are kept in the record, and the project is left alone. */
  lands: boolean;
  /** By stream id. Those of this run are in the order in which they landed. */
  landings: Map<string, Landing>;
  /** Answers, by stream id, to what an earlier run asked. */
  verdicts: ReadonlyMap<string, Verdict>;
  approver?: Approver;
  emit(event: RunEventBody): void;
  /** Connects and takes the snapshots on first use, so a run with nothing to do needs no engine. */
  start(): Promise<{ executor: Executor; snapshotOf: SnapshotOf }>;
}

/** The first attempt at `stream`, on the snapshot plus what the streams of `builtOn` landed, in that order. */
export function attemptFor(
  { landings, runId, manifest }: RunContext,
  stream: Job & Pick<Stream, 'deps'>,
  snapshot: Snapshot,
  builtOn: Stream[],
): Attempt {
  const isHidden = hiddenBy(stream.sandbox.hide);
  const landed = builtOn.flatMap(({ id }) => {
    const landing = landings.get(id);
    return landing
      ? [{ id, ...landing, artifact: landing.artifact.filter(({ path }) => !isHidden(path)) }]
      : [];
  });
  const changes = landed
    .filter((landing) => landing.runId === runId)
    .flatMap(({ artifact, time = Date.now() }) => withTime(artifact, time / 1000));
  const dependencies = landed
    .filter(({ id }) => stream.deps.includes(id))
    .map(({ id, summary, artifact }) => ({ id, summary, filesChanged: artifact.map(({ path }) => path) }));
  const others = (stream.plan === undefined ? [] : manifest.streams)
    .filter(({ id }) => id !== stream.id)
    .map(({ id, owns }) => ({ id, owns }));
  return {
    id: stream.id,
    stream,
    snapshot,
    tree: applyChanges(snapshot.tree, changes),
    dependencies,
    others,
  };
}

/** Connects to the engine or the server, and takes every snapshot before anything can land. */
export async function startExecutor(
  host: Host,
  manifest: RemoteRun,
  remote: string | undefined,
  warn: (message: string) => void,
): Promise<{ executor: Executor; snapshotOf: SnapshotOf }> {
  const opening =
    remote === undefined
      ? host.connect().then(() => host)
      : import('../remote/executor.js').then(
          ({ RemoteExecutor }) => new RemoteExecutor(host, remote, manifest),
        );
  const snapshots = host.takeSnapshots(manifest.streams, warn);
  // Wait for both even if one fails, or a snapshot would still write to the store after the host has removed it.
  await Promise.allSettled([opening, snapshots]);
  return { executor: await opening, snapshotOf: await snapshots };
}

export function passedVariables(streams: Job[]): string[] {
  return [...new Set(streams.flatMap(({ sandbox }) => sandbox.passEnv))];
}
