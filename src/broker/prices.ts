import { UsageError } from '../core/errors.js';
import { printableLine } from '../core/text.js';
import type { Budget } from '../manifest/manifest.js';
import type { TokenUsage } from '../protocol/model.js';
import type { ModelId } from './providers/models.js';

/** What a call costs, in US dollars. */
export type Price = (usage: TokenUsage) => number;

/** What is not known is left out. */
interface ModelFacts {
  price?: Price;
  contextWindow?: number;
}

export const FREE: ModelFacts = { price: () => 0 };

/** The price list matches names loosely, and would take any compatible endpoint for OpenAI's own. */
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
      // The list throws where the cached parts exceed the whole.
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

/** Refuses a limit in dollars that could not be enforced. */
export async function checkPriced(ids: ModelId[], budget: Budget): Promise<void> {
  if (budget.maxCostUsd === undefined) return;
  for (const id of ids) {
    if ((await modelFacts(id)).price) continue;
    throw new UsageError(
      `The price of ${printableLine(`${id.provider}/${id.model}`)} is not known, so budget.maxCostUsd cannot be enforced. ` +
        'Use budget.maxTokens in its place, or choose another model.',
    );
  }
}

/** Code and JSON take more tokens than prose, and a budget should err on the high side. */
const BYTES_PER_TOKEN = 3;

export function estimateTokens(content: unknown): number {
  // A provider's own copy of a reply repeats its text and calls.
  const json = JSON.stringify(content, (key, value: unknown) => (key === 'native' ? undefined : value));
  return Math.ceil(Buffer.byteLength(json) / BYTES_PER_TOKEN);
}
