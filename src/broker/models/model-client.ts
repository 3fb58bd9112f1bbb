import type { ModelReply, ModelRequest, TokenUsage } from '../../protocol/model.js';
import type { CallOptions } from './provider.js';

interface CompleteOptions extends CallOptions {
  onRetry?(notice: { reason: string; delayMs: number }): void;
  /** What the provider had counted of a reply that then failed or was interrupted. It is called for each try. */
  onUnfinished?(usage: TokenUsage): void;
}

export interface ModelClient {
  complete(request: ModelRequest, options: CompleteOptions): Promise<ModelReply>;
}
