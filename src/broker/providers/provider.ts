import type { ModelReply, ModelRequest, TokenUsage } from '../../protocol/model.js';

interface CallOptions {
  signal: AbortSignal;
  /** The most output tokens that this reply may use. */
  maxTokens?: number;
  /** After a retry, the text starts again from its beginning. */
  onText?(delta: string): void;
}

export interface SendOptions extends CallOptions {
  /** The provider's count so far. */
  onUsage(usage: TokenUsage): void;
}

/** Makes one call, without retries. A failed call throws `CallFailure`. */
export type Send = (model: string, request: ModelRequest, options: SendOptions) => Promise<ModelReply>;

export interface Access {
  keyName: string;
  /** Absent only where the provider needs none. */
  key?: string;
  baseUrl: string;
}

export interface Provider {
  name: string;
  /** Absent where the user decides what the server holds. */
  defaultModel?: string;
  /** Model names that need no `provider/` before them. */
  family?: RegExp;
  /** The variables that can hold the key. The first that is set wins. */
  keyNames: [string, ...string[]];
  /** A server of the user's choice: it may need no key, and may serve a model of any family. */
  isSelfHosted?: boolean;
  /** A variable whose headers the SDK takes from process.env and sends along. They can hold credentials. */
  headersName?: string;
  baseUrlName: string;
  defaultBaseUrl?: string;
  retired?: RegExp;
  /** Retired models that published manifests name. They run on the default model, with a notice. */
  replaced?: string[];
  /** A warning for every run that uses this provider. */
  caveat?: string;
  /** Loads the SDK. */
  connect(access: Access, env: Record<string, string>): Promise<Send>;
}

interface CompleteOptions extends CallOptions {
  onRetry?(notice: { reason: string; delayMs: number }): void;
  /** What the provider had counted of a reply that then failed or was interrupted. It is called for each try. */
  onUnfinished?(usage: TokenUsage): void;
}

export interface ModelClient {
  complete(request: ModelRequest, options: CompleteOptions): Promise<ModelReply>;
}

export type FailureKind =
  'rate_limit' | 'overloaded' | 'server' | 'network' | 'key' | 'billing' | 'unknown_model' | 'rejected';

/** A failed model call in terms that every provider shares. It keeps no cause, which could hold the key. */
export class CallFailure extends Error {
  override readonly name = 'CallFailure';

  constructor(
    readonly kind: FailureKind,
    message: string,
    readonly retryAfterMs?: number,
  ) {
    super(message);
  }
}

export function kindOfStatus(status: number): FailureKind {
  if (status === 401 || status === 403) return 'key';
  if (status === 402) return 'billing';
  if (status === 404) return 'unknown_model';
  if (status === 429) return 'rate_limit';
  if (status === 529) return 'overloaded';
  return status === 408 || status === 409 || status >= 500 ? 'server' : 'rejected';
}

/** `Retry-After` holds seconds or a date. */
export function retryAfterMs(headers: Headers | undefined): number | undefined {
  const value = headers?.get('retry-after') ?? '';
  return [
    Number.parseFloat(headers?.get('retry-after-ms') ?? ''),
    Number.parseFloat(value) * 1000,
    Date.parse(value) - Date.now(),
  ].find((delay) => delay >= 0);
}

export function connectionFailure(error: unknown): CallFailure {
  return new CallFailure('network', `the connection failed (${rootCause(error)})`);
}

function rootCause(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  if (error.cause instanceof Error) return rootCause(error.cause);
  return error.message || ((error as NodeJS.ErrnoException).code ?? error.name);
}
