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
export const ERROR_CATEGORIES = [...HEALABLE_CATEGORIES, 'environment', 'limit', 'conflict'] as const;
export type ErrorCategory = (typeof ERROR_CATEGORIES)[number];

export const EXIT = {
  complete: 0,
  failed: 1,
  usage: 2,
  environment: 3,
  awaitingApproval: 4,
  interrupted: 130,
} as const;

/** An expected failure. Its message names the cause and the remedy, and is shown without a stack. */
export abstract class OrchexError extends Error {
  abstract readonly exitCode: number;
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

export type Stage = 'parse' | 'build' | 'compile' | 'lint' | 'test' | 'verify' | 'review' | 'consensus';

export interface FailureDetails {
  stage?: Stage | 'approval';
  /** The exact errors, for a fix stream: each failed command or check, with more output than the message holds. */
  evidence?: { command: string; output: string }[];
}

/** Ends one attempt. Other streams go on. */
export class StreamError extends OrchexError {
  override readonly name: string = 'StreamError';
  readonly exitCode: number = EXIT.failed;
  readonly details: FailureDetails;

  constructor(
    readonly category: ErrorCategory,
    message: string,
    options?: ErrorOptions & FailureDetails,
  ) {
    super(message, options);
    this.details = { stage: options?.stage, evidence: options?.evidence };
  }
}

/** Ends an attempt for a reason outside its work, so the next run goes on from its last turn. */
export class ResumableError extends StreamError {
  override readonly name: string = 'ResumableError';
}
