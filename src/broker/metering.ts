// Every model call passes through here, whether our own code makes it or a client of the gateway.

import { type ResumableError, UsageError } from '../core/errors.js';
import type { StepContext } from '../core/events.js';
import { printableLine } from '../core/text.js';
import type { Budget } from '../manifest/manifest.js';
import { type ModelReply, tokensIn, type TokenUsage } from '../protocol/model.js';
import { type Spender, Spending } from './budgets.js';
import { FREE, type ModelFacts, modelFacts } from './prices.js';
import type { ModelId } from './providers/models.js';

export interface PlannedModelCall {
  spender: Spender;
  id: ModelId;
  inputTokens: number;
  cachesLong?: boolean;
  /** Names the transcript. A call through the gateway has none. */
  conversation?: string;
  /** A recorded reply costs nothing, and counts only as a turn. */
  isReplay?: boolean;
}

/** A call that has its share of the budgets. Disposing it frees what was not spent. */
export interface MeteredCall extends Disposable {
  /** The most output tokens that the reply may have. */
  maxTokens: number | undefined;
  /** Set if a budget lowered `maxTokens`. Makes the error for a reply that is cut off because of that. */
  shortage: (() => ResumableError) | undefined;
  facts: Promise<ModelFacts>;
  /** Charges and reports the reply. `estimate` stands in where the provider reported no usage. */
  replied(reply: ModelReply, estimate?: TokenUsage): Promise<void>;
  /** Charges and reports what the provider had counted when a try broke off. */
  failed(usage: TokenUsage): Promise<void>;
}

/** Reserves, prices, charges and reports the model calls of one run. */
export class Meter {
  readonly #spending: Spending;

  constructor(
    budget: Budget,
    private readonly maxReplyTokens = Infinity,
  ) {
    this.#spending = new Spending(budget);
  }

  /** Whether the spender's budget or the run's has this setting. */
  limits(spender: Spender, setting: keyof Budget): boolean {
    return this.#spending.limits(spender, setting);
  }

  /** Refuses a limit in dollars that could not be enforced. */
  async checkPriced(spender: Spender, id: ModelId): Promise<void> {
    if (!this.limits(spender, 'maxCostUsd') || (await modelFacts(id, spender.prices)).price) return;
    const cause = `The price of ${printableLine(modelName(id))} is not known`;
    throw new UsageError(
      `${cause}, so budget.maxCostUsd cannot be enforced. ` +
        'Give it in `prices`, or use budget.maxTokens in its place.',
      { problem: { code: 'unpriced_model', cause: `${cause}.` } },
    );
  }

  /** Waits until the budgets have room for the call, and throws if they never will. */
  async begin(call: PlannedModelCall, { signal, emit }: StepContext): Promise<MeteredCall> {
    const { spender, id, inputTokens, cachesLong, conversation, isReplay } = call;
    const model = modelName(id);
    if (!isReplay) await this.checkPriced(spender, id);

    // The price list is slow to load. Without a limit in dollars, it loads while the model works.
    const facts = isReplay ? Promise.resolve(FREE) : modelFacts(id, spender.prices);
    facts.catch(() => {});
    const price = this.limits(spender, 'maxCostUsd') ? (await facts).price : undefined;
    const planned = isReplay ? undefined : { inputTokens, cachesLong, price };
    const reservation = await this.#spending.reserve(spender, planned, signal);
    const maxTokens = Math.min(reservation.maxTokens ?? Infinity, this.maxReplyTokens);

    async function charge(usage: TokenUsage, turns: 0 | 1): Promise<number | null> {
      const costUsd = (await facts).price?.(usage) ?? null;
      reservation.charge(usage.input + usage.output, costUsd ?? 0, turns);
      return costUsd;
    }

    return {
      maxTokens: maxTokens === Infinity ? undefined : maxTokens,
      shortage: maxTokens === reservation.maxTokens ? reservation.shortage : undefined,
      facts,
      async replied(reply, estimate) {
        const cost = await charge(estimate ?? reply.usage, 1);
        const costUsd = estimate && cost !== 0 ? null : cost;
        emit({ type: 'model_reply', conversation, model, reply, costUsd });
      },
      async failed(usage) {
        emit({ type: 'model_call_failed', model, usage, costUsd: await charge(usage, 0) });
      },
      [Symbol.dispose]: () => reservation[Symbol.dispose](),
    };
  }
}

export function modelName({ provider, model }: ModelId): string {
  return `${provider}/${model}`;
}

export function estimateTokens(content: unknown): number {
  // `native` is the provider's own form of a reply, and would count its text and tool calls twice.
  const json = JSON.stringify(content, (key, value: unknown) => (key === 'native' ? undefined : value));
  return tokensIn(Buffer.byteLength(json), 'high');
}
