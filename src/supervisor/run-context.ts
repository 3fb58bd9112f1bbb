import type { Redactor } from '../broker/redactor.js';
import type { RunEventBody } from '../events.js';
import type { Manifest } from '../manifest/manifest.js';
import type { Ledger } from '../store/ledger.js';
import type { ProjectStore } from '../store/project-store.js';
import type { RunRecord } from '../store/run-record.js';
import type { Artifact } from '../workspace/tree.js';
import type { Approver, Verdict } from './approval.js';
import type { Executor } from './executor.js';
import type { SnapshotOf } from './snapshots.js';

interface Landing {
  /** The run in which it landed. If that is an earlier one, the snapshot holds the artifact already. */
  runId: string;
  attemptId: string;
  artifact: Artifact;
  summary: string;
  /** It waited since its verify, so the project may have changed meanwhile. */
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
