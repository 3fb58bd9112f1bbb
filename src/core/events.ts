import type * as z from 'zod';
import type { Access } from '../protocol/agent.js';
import type { CommandStatus } from '../protocol/command.js';
import type { Artifact } from '../protocol/file-entry.js';
import type { TokenUsage } from '../protocol/model.js';
import {
  type ErrorCategory,
  type FailureDetails,
  type Problem,
  ResumableError,
  type StreamError,
} from './errors.js';
import type { attemptEventSchema, phaseSchema, tierSchema } from './event-schema.js';
import { fullDiskBehind } from './full-disk.js';

export type Phase = z.output<typeof phaseSchema>;
export type Tier = z.output<typeof tierSchema>;
export type StreamStatus =
  'pending' | 'in_progress' | 'complete' | 'failed' | 'skipped' | 'blocked' | 'awaiting_approval';
export type RunStatus = 'in_progress' | 'complete' | 'failed' | 'awaiting_approval' | 'interrupted';

export interface CommandOutcome extends CommandStatus {
  command: string;
  /** Stdout, then stderr, each cut in the middle when long. */
  output: string;
}

export interface Failure extends FailureDetails {
  category: ErrorCategory;
  message: string;
  /** The work itself did not fail, so the next run goes on from its last turn. */
  resumable?: boolean;
  problem?: Problem;
}

export function failureOf(error: StreamError): Failure {
  const problem = error.problem ?? fullDiskBehind(error)?.problem;
  return {
    category: error.category,
    message: error.message,
    ...error.details,
    ...(problem && { problem }),
    ...(error instanceof ResumableError && { resumable: true }),
  };
}

/** What happens within one attempt. */
export type AttemptEvent = z.output<typeof attemptEventSchema>;

export interface StreamOutline {
  id: string;
  name: string;
  deps: string[];
  owns: string[];
  optional: boolean;
}

/** A stream's verified result, with what a later run needs to know that it is done. */
export interface Delivery {
  streamId: string;
  attemptId: string;
  artifact: Artifact;
  summary: string;
  fingerprint: string;
  depRuns: Record<string, string>;
  /** What it was granted beyond the manifest. */
  grants?: Access;
  /** After feedback, what the stream had landed before. */
  earlier?: Artifact;
}

/** A request for access counts as a change of the plan, and is told apart by its `access`. */
export type ApprovalSubject = 'plan' | 'diff';

/** Which run this is and where its work goes, fixed at its start. */
export interface RunIdentity {
  runId: string;
  feature: string;
  /** The manifest's file and the replayed folder, from the project root. */
  manifest?: string;
  replay?: string;
  /** The server that it ran on. */
  remote?: string;
  /** With `dryRun` or `branch`, no change is written to the project. */
  dryRun?: boolean;
  branch?: string;
  /** It only merged an earlier run's work with the tree, for `apply --merge`. */
  isMerge?: boolean;
}

export type RunEventBody =
  | ({
      type: 'run_started';
      /** The supervisor's process. */
      owner: string;
      streams: StreamOutline[];
    } & RunIdentity)
  /** A stream that the manifest lacks, which repairs the combined check. */
  | { type: 'stream_added'; streamId: string; stream: StreamOutline }
  | { type: 'stream_started'; streamId: string; earlierAttempts: number }
  | { type: 'notice'; level: 'info' | 'warning'; message: string; streamId?: undefined }
  | { type: 'attempt_started'; streamId: string; attemptId: string; attempt: number; parentStreamId?: string }
  | (AttemptEvent & { streamId: string; attemptId: string })
  | {
      type: 'attempt_finished';
      streamId: string;
      attemptId: string;
      artifact: Artifact;
      summary: string;
      /** The last thing that its agent said. */
      lastWords?: string;
      failure?: Failure;
    }
  /** Earlier work that does not carry over, and where its patch is. */
  | { type: 'work_left_out'; streamId: string; attemptId: string; message: string }
  /** An agent's files so far. */
  | { type: 'files_saved'; streamId: string; attemptId: string; artifact: Artifact }
  | {
      type: 'approval_requested';
      streamId: string;
      attemptId: string;
      subject: ApprovalSubject;
      reason: string;
      plan?: string;
      access?: Access & { cautions: string[] };
    }
  | {
      type: 'approval_decided';
      streamId: string;
      attemptId: string;
      subject: ApprovalSubject;
      approved: boolean;
      reason?: string;
    }
  /** All that the stream has been granted, and the lines of a manifest that would give it the same. */
  | { type: 'granted'; streamId: string; attemptId: string; grants: Access; manifestLines: string[] }
  | ({ type: 'landed' } & Delivery)
  /** A dry run, or a run to a branch, emits this in place of `landed`. */
  | ({ type: 'held' } & Delivery)
  /** It passed, but an edit was in the way of its landing. */
  | ({ type: 'conflicted' } & Delivery)
  | { type: 'stream_finished'; streamId: string; status: StreamStatus; reason?: string; failure?: Failure }
  | { type: 'combined_check_finished'; failure?: Failure }
  | { type: 'run_finished'; status: RunStatus; error?: string };

/** Everything that a run shows or records is made from these. `time` is in milliseconds since 1970. */
export type RunEvent = RunEventBody & { time: number };

/** The `streamId` of the combined check's events. No stream can have this id. */
export const COMBINED_CHECK_ID = '@combined';

interface Charge {
  usage: TokenUsage;
  /** Null where the price is not known. */
  costUsd: number | null;
  turns: 0 | 1;
}

/** What an event says was spent on a model, if anything. */
export function chargeIn(event: AttemptEvent | RunEvent): Charge | undefined {
  if (event.type === 'model_reply') return { usage: event.reply.usage, costUsd: event.costUsd, turns: 1 };
  if (event.type === 'model_call_failed') return { usage: event.usage, costUsd: event.costUsd, turns: 0 };
  return undefined;
}

export function addCharge(total: { tokensUsed: TokenUsage; costUsd: number | null }, charge: Charge): void {
  total.costUsd = addCosts(total.costUsd, charge.costUsd);
  for (const kind of ['input', 'output', 'cacheRead', 'cacheWrite'] as const)
    total.tokensUsed[kind] += charge.usage[kind];
}

export function addCosts(one: number | null, other: number | null): number | null {
  return one === null || other === null ? null : one + other;
}

/** What a step of an attempt needs to report its progress and to be stopped. */
export interface StepContext {
  signal: AbortSignal;
  emit(event: AttemptEvent): void;
}

/** Reports messages as notices. */
export function noticesTo(
  { emit }: Pick<StepContext, 'emit'>,
  level: 'info' | 'warning' = 'info',
): (message: string) => void {
  return (message) => emit({ type: 'notice', level, message });
}
