import type { Job, ModelPrice } from '../manifest/manifest.js';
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
  bedrock: 'aws',
  vertex: 'google',
  azure: 'azure',
};

/** The manifest's `prices` come before the list. */
export async function modelFacts(id: ModelId, prices: Job['prices'] = {}): Promise<ModelFacts> {
  const given = prices[`${id.provider}/${id.model}`];
  if (!given) return listedFacts(id);
  return {
    price: priceOf(given),
    contextWindow: given.contextWindow ?? (await listedFacts(id)).contextWindow,
  };
}

function priceOf(rates: ModelPrice): Price {
  const { cacheRead: readRate = rates.input, cacheWrite: writeRate = rates.input } = rates;
  // Anthropic, which alone has this kind, charges twice the input's price for it.
  const hourRate = Math.max(writeRate, 2 * rates.input);
  return ({ input, output, cacheRead, cacheWrite, cacheWrite1h = 0 }) =>
    (Math.max(0, input - cacheRead - cacheWrite) * rates.input +
      cacheRead * readRate +
      (cacheWrite - cacheWrite1h) * writeRate +
      cacheWrite1h * hourRate +
      output * rates.output) /
    1e6;
}

async function listedFacts({ provider, model }: ModelId): Promise<ModelFacts> {
  if (provider === 'ollama') return FREE;
  const providerId = LISTED_AS[provider];
  if (!providerId) return {};
  const { calcPrice } = await import('@pydantic/genai-prices');
  const listed = calcPrice({}, model, { providerId });
  if (!listed) return {};
  const price: Price = ({ input, output, cacheRead, cacheWrite, cacheWrite1h }) => {
    const usage = {
      // `calcPrice` throws if the cached tokens exceed the input tokens.
      input_tokens: Math.max(input, cacheRead + cacheWrite),
      cache_read_tokens: cacheRead,
      cache_write_tokens: cacheWrite,
      ...(cacheWrite1h && { cache_write_1h_tokens: cacheWrite1h }),
      output_tokens: output,
    };
    return calcPrice(usage, model, { providerId })!.total_price;
  };
  return {
    price: listed.model_price.input_mtok === undefined ? undefined : price,
    contextWindow: listed.model.context_window,
  };
}
