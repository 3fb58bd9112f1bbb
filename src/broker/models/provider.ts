import type { ModelReply, ModelRequest, TokenUsage } from '../../protocol/model.js';

export interface CallOptions {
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
