/** The contract between a provider's adapter and the rest of the broker. */
import type { ModelReply, ModelRequest, TokenUsage } from '../../protocol/model.js';

export interface Provider {
  name: string;
  /** Absent for a self-hosted server, whose models only the user knows. */
  defaultModel?: string;
  /** Model names that need no `provider/` before them. */
  family?: RegExp;
  /** The variables that can hold the key. The first that is set wins. */
  keyNames: [string, ...string[]];
  /** A server of the user's choice: it may need no key, and may serve a model of any family. */
  isSelfHosted?: boolean;
  /** Its models cannot use the web, whatever they are called. */
  servesOnlyWeights?: boolean;
  /** A variable whose headers the SDK takes from process.env and sends along. They can hold credentials. */
  headersName?: string;
  baseUrlName: string;
  defaultBaseUrl?: string;
  /** Models that the provider no longer serves. */
  retired?: RegExp;
  /** Retired models that published manifests name. They run on the default model, with a notice. */
  replaced?: string[];
  /** A warning for every run that uses this provider. */
  caveat?: string;
  /** Imports the adapter, so that only a run that calls this provider loads its SDK. */
  connect(access: Access, env: Record<string, string>): Promise<Send>;
}

export interface Access {
  keyName: string;
  /** Absent only where the provider needs none. */
  key?: string;
  baseUrl: string;
}

/** Makes one call, without retries. A failed call throws `CallFailure`. */
export type Send = (model: string, request: ModelRequest, options: SendOptions) => Promise<ModelReply>;

interface CallOptions {
  signal: AbortSignal;
  /** The most output tokens that this reply may use. */
  maxTokens?: number;
  /** After a retry, the text starts again from its beginning. */
  onText?(delta: string): void;
}

export interface SendOptions extends CallOptions {
  /** Reports the tokens that the provider has counted so far. */
  onUsage(usage: TokenUsage): void;
}

interface CompleteOptions extends CallOptions {
  onRetry?(notice: { reason: string; delayMs: number }): void;
  /** Reports the tokens of each try that failed or was interrupted after the provider had counted some. */
  onUnfinished?(usage: TokenUsage): void;
}

/** Answers one conversation's requests, from a provider or from a recorded run. */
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
