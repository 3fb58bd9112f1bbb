import type { AttemptEvent, Failure } from '../core/events.js';
import type { Stream } from '../manifest/manifest.js';
import type { AgentTask } from '../protocol/agent.js';
import type { Checkpoint } from '../store/ledger.js';
import type { Snapshot } from '../workspace/snapshot.js';
import type { Artifact, Tree } from '../workspace/tree.js';

/** One try at a stream: work, gate and verify. Landing is the supervisor's. */
export interface Attempt {
  /** The stream's id, or its fix stream's. It names the conversation. */
  id: string;
  stream: Stream;
  snapshot: Snapshot;
  /** The snapshot plus the artifacts of the stream's transitive deps. The artifact is relative to this. */
  tree: Tree;
  dependencies: AgentTask['dependencies'];
  /** Changes to start from, in place of what setup does to the stream's own files. */
  startFrom?: Artifact;
  /** What the stream is for, where its `plan` has become the order to repair something. */
  goal?: string;
  /** Commands that add missing packages, run as setup on top of `startFrom`. */
  install?: string[];
  /** Streams that wait for this one, so that their sandboxes can start early. */
  followers?: Stream[];
  /** Where an interrupted try at this same attempt had got to. */
  resume?: Checkpoint;
}

export interface AttemptContext {
  signal: AbortSignal;
  emit(event: AttemptEvent): void;
  checkpoint(checkpoint: Checkpoint): void;
}

export interface AttemptResult {
  /** Has passed the gate. After a failure, it is what the work had got to. */
  artifact: Artifact;
  summary: string;
  failure?: Failure;
}

/** Where attempts run. Only what stops the whole run is thrown: an abort or an `EnvironmentError`. */
export interface Executor extends AsyncDisposable {
  execute(attempt: Attempt, context: AttemptContext): Promise<AttemptResult>;
}
