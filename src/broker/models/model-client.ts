import type { ModelReply, ModelRequest } from '../../protocol/model.js';
import type { CallOptions } from './provider.js';

interface CompleteOptions extends CallOptions {
  onRetry?(notice: { reason: string; delayMs: number }): void;
}

export interface ModelClient {
  complete(request: ModelRequest, options: CompleteOptions): Promise<ModelReply>;
}
