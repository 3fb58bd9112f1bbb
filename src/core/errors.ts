import type { AccessRequest } from '../protocol/agent.js';

/** Failures that a fix stream can repair. */
export const HEALABLE_CATEGORIES = [
  'syntax',
  'type',
  'import',
  'runtime',
  'test',
  'lint',
  'dependency',
  'timeout',
  'context',
  'artifact',
] as const;
export const ERROR_CATEGORIES = [
  ...HEALABLE_CATEGORIES,
  'environment',
  'limit',
  'conflict',
  'unfinished',
] as const;
export type ErrorCategory = (typeof ERROR_CATEGORIES)[number];

export const EXIT = {
  complete: 0,
  failed: 1,
  usage: 2,
  environment: 3,
  awaitingApproval: 4,
  interrupted: 130,
} as const;

export const PROBLEM_CODES = [
  'memory_limit',
  'pids_limit',
  'disk_limit',
  'time_limit',
  'artifact_limit',
  'conversation_limit',
  'stream_budget',
  'run_budget',
  'unpriced_model',
  'model_choice',
  'image_choice',
  'image_unavailable',
  'key_in_manifest',
  'key_in_files',
  'write_refused',
  'disk_full',
] as const;

/**
 * A failure as data, for code that has to act on it or word it differently. No code reads an error's message.
 * `eval`, for one, has flags and no manifest, so it keeps the cause and chooses its own remedy by the code.
 */
export interface Problem {
  code: (typeof PROBLEM_CODES)[number];
  /** What happened, in whole sentences that name no key of the manifest. */
  cause: string;
  /** What to do about it in a manifest. */
  remedy?: string;
  /** A detail for front ends that word the message themselves, such as the model to choose. */
  subject?: string;
}

/** Pass `problem` here if the message is not simply its cause followed by its remedy. */
type OrchexErrorOptions = ErrorOptions & { problem?: Problem };

/** An expected failure. Its message names the cause and the remedy, and is shown without a stack. */
export abstract class OrchexError extends Error {
  abstract readonly exitCode: number;
  readonly problem?: Problem;

  constructor(what?: string | Problem, options?: OrchexErrorOptions) {
    super(typeof what === 'object' ? [what.cause, what.remedy].filter(Boolean).join(' ') : what, options);
    this.problem = typeof what === 'object' ? what : options?.problem;
  }
}

/** A bad manifest, argument or input file. */
export class UsageError extends OrchexError {
  override readonly name: string = 'UsageError';
  readonly exitCode: number = EXIT.usage;
}

/** No engine, no image, no or wrong key. Nothing else can succeed, so the whole run stops. */
export class EnvironmentError extends OrchexError {
  override readonly name: string = 'EnvironmentError';
  readonly exitCode: number = EXIT.environment;
}

/** The stages of verify, cheapest first. */
export const STAGES = ['parse', 'build', 'compile', 'lint', 'test', 'verify', 'review', 'consensus'] as const;

export type Stage = (typeof STAGES)[number];

export interface FailureDetails {
  stage?: Stage | 'approval';
  /** The exact errors, for a fix stream: each failed command or check, with more output than the message holds. */
  evidence?: { command: string; output: string }[];
  /** The attempt stopped only to ask for this. */
  request?: AccessRequest;
}

/** Ends one attempt. Other streams go on. */
export class StreamError extends OrchexError {
  override readonly name: string = 'StreamError';
  readonly exitCode: number = EXIT.failed;
  readonly details: FailureDetails;

  constructor(
    readonly category: ErrorCategory,
    what: string | Problem,
    options?: OrchexErrorOptions & FailureDetails,
  ) {
    super(what, options);
    this.details = { stage: options?.stage, evidence: options?.evidence };
    if (options?.request) this.details.request = options.request;
  }
}

/** Ends an attempt for a reason outside its work, so the next run goes on from its last turn. */
export class ResumableError extends StreamError {
  override readonly name: string = 'ResumableError';
}
