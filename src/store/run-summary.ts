import type { ErrorCategory, Stage } from '../errors.js';
import type { RunIdentity, RunStatus, Tier } from '../events.js';
import type { StreamStatus } from '../manifest/manifest.js';
import type { CommandStatus } from '../protocol/command.js';
import type { TokenUsage } from '../protocol/model.js';

export interface VerifyResult extends CommandStatus {
  command: string;
}

interface AttemptSummary {
  id: string;
  parentStreamId?: string;
  status: 'in_progress' | 'complete' | 'failed';
  errorCategory?: ErrorCategory;
  /** How many files its artifact holds, whether or not they landed. */
  files?: number;
}

export interface StreamSummary {
  name: string;
  status: StreamStatus;
  /** Why the stream did not run. */
  reason?: string;
  /** `continueOnError`: its failure does not fail the run. */
  optional: boolean;
  attempts: number;
  /** This run's attempts: the stream itself, then its retries or fix streams. */
  chain: AttemptSummary[];
  /** What landed in this run. */
  filesChanged: string[];
  discarded: string[];
  refusedWrites: string[];
  /** Of the last attempt: new files that git does not ignore and that do not land, by what made them. */
  newFiles?: { setup?: string[]; verify?: string[] };
  /** Of the last attempt: what its status does not say, such as tests that failed before the change. */
  notes?: string[];
  /** Of the last attempt. */
  verify: VerifyResult[];
  stages: { stage: Stage; outcome: 'passed' | 'failed' | 'skipped'; tier?: Tier; detail?: string }[];
  tokensUsed: TokenUsage;
  /** `null` where a model's price is unknown. */
  costUsd: number | null;
  /** What a waiting stream asks. A diff is in `patches/<attemptId>.patch`. */
  approval?: { subject: 'plan' | 'diff'; reason: string; attemptId: string; plan?: string };
  summary?: string;
  error?: string;
  errorCategory?: ErrorCategory;
  startedAt?: string;
  finishedAt?: string;
}

/** What `run --json` prints, and what `run.json` holds. */
export interface RunSummary extends RunIdentity {
  formatVersion: 1;
  /** While it runs: the supervisor's process. */
  owner?: string;
  status: RunStatus;
  startedAt: string;
  finishedAt?: string;
  /** What stopped the whole run. */
  error?: string;
  streams: Record<string, StreamSummary>;
  combinedCheck?: Pick<StreamSummary, 'status' | 'verify' | 'error' | 'errorCategory'>;
  tokensUsed: TokenUsage;
  costUsd: number | null;
  warnings: string[];
}
