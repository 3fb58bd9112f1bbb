/** The contract between a provider's adapter and the rest of the broker. */
import type { Effort, ModelApi, ModelReply, ModelRequest, TokenUsage } from '../../protocol/model.js';

export interface Provider {
  name: string;
  /** The APIs that the gateway passes on to it. An outside agent gets the first that it speaks. */
  apis: ModelApi[];
  /** Absent for a self-hosted server, whose models only the user knows. */
  defaultModel?: string;
  /** Model names that need no `provider/` before them. */
  family?: RegExp;
  /** The variables that can hold the key. The first that is set wins. */
  keyNames: string[];
  cloud?: CompanyCloud;
  /** A server of the user's choice: it may need no key, and may serve a model of any family. */
  isSelfHosted?: boolean;
  /** Its models cannot use the web, whatever they are called. */
  servesOnlyWeights?: boolean;
  /** A variable whose headers the SDK takes from process.env and sends along. They can hold credentials. */
  headersName?: string;
  baseUrlName: string;
  defaultBaseUrl?: string;
  /** The API's path, for an address that has none. */
  rootPath?: string;
  /** Models that the provider no longer serves. */
  retired?: RegExp;
  /** Retired models that published manifests name. They run on the default model, with a notice. */
  replaced?: string[];
  /** How long a reply may be silent, if its pings make a shorter wait safe. */
  silenceMs?: number;
  /** A warning for every run that uses this provider. */
  caveat?: string;
  /** Imports the adapter, so that only a run that calls this provider loads its SDK. */
  connect(access: Access, env: Record<string, string>): Promise<Send>;
}

/** A provider that can do without a key, because its SDK finds the machine's own credentials. */
interface CompanyCloud {
  /** What the user should check when the cloud refuses a call. */
  credentials: string;
  /** The variables that hold such credentials. */
  secretNames: string[];
  /** The first of `names` that is set gives the region, and that the address. */
  region?: { names: string[]; default?: string; address(region: string): string };
  /** Stands in for the key, where the API is the usual one. */
  token?(): Promise<string>;
  /** Sends the gateway's calls, where only the SDK can. */
  relay?(access: Access, env: Record<string, string>): Promise<Relay>;
}

export type Relay = (
  path: string,
  body: object,
  options: { headers: Record<string, string>; signal: AbortSignal; fetchOptions: object },
) => Promise<Response>;

export interface Access {
  /** The key's variable, or else what stands in for a key. */
  keyName: string;
  /** Absent only where the provider needs none. */
  key?: string;
  token?(): Promise<string>;
  baseUrl: string;
  region?: string;
}

/** Makes one call, without retries. A failed call throws `CallFailure`. */
export type Send = (model: string, request: ModelRequest, options: SendOptions) => Promise<ModelReply>;

interface CallOptions {
  signal: AbortSignal;
  /** The most output tokens that this reply may use. */
  maxTokens?: number;
  effort?: Effort;
  /** After a retry, the text starts again from its beginning. */
  onText?(delta: string): void;
}

export interface SendOptions extends CallOptions {
  /** The call fails once its reply has sent nothing for so long. 0 is no limit. */
  silenceMs: number;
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
  | 'rate_limit'
  | 'overloaded'
  | 'server'
  | 'loading'
  | 'network'
  | 'key'
  | 'billing'
  | 'unknown_model'
  | 'rejected';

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
