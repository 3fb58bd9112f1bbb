import type { TokenUsage } from '../protocol/model.js';
import type { ModelId } from './providers/models.js';

/** What a call costs, in US dollars. */
export type Price = (usage: TokenUsage) => number;

/** What is not known is left out. */
export interface ModelFacts {
  price?: Price;
  contextWindow?: number;
}

export const FREE: ModelFacts = { price: () => 0 };

/** Only these providers are looked up: the list matches loosely, and would price any compatible API as OpenAI's. */
const LISTED_AS: Record<string, string> = {
  anthropic: 'anthropic',
  openai: 'openai',
  gemini: 'google',
  deepseek: 'deepseek',
};

export async function modelFacts({ provider, model }: ModelId): Promise<ModelFacts> {
  if (provider === 'ollama') return FREE;
  const providerId = LISTED_AS[provider];
  if (!providerId) return {};
  const { calcPrice } = await import('@pydantic/genai-prices');
  const listed = calcPrice({}, model, { providerId });
  if (!listed) return {};
  const price: Price = ({ input, output, cacheRead, cacheWrite }) => {
    const usage = {
      // `calcPrice` throws if the cached tokens exceed the input tokens.
      input_tokens: Math.max(input, cacheRead + cacheWrite),
      cache_read_tokens: cacheRead,
      cache_write_tokens: cacheWrite,
      output_tokens: output,
    };
    return calcPrice(usage, model, { providerId })!.total_price;
  };
  return {
    price: listed.model_price.input_mtok === undefined ? undefined : price,
    contextWindow: listed.model.context_window,
  };
}
