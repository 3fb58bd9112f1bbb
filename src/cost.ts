import type { AttemptEvent, RunEvent } from './events.js';
import type { TokenUsage } from './protocol/model.js';

export interface Charge {
  usage: TokenUsage;
  /** Null where the price is not known. */
  costUsd: number | null;
  turns: 0 | 1;
}

/** What an event says was spent on a model, if anything. */
export function chargeIn(event: AttemptEvent | RunEvent): Charge | undefined {
  if (event.type === 'model_reply') return { usage: event.reply.usage, costUsd: event.costUsd, turns: 1 };
  if (event.type === 'model_call_failed') return { usage: event.usage, costUsd: event.costUsd, turns: 0 };
  return undefined;
}

export function addCharge(total: { tokensUsed: TokenUsage; costUsd: number | null }, charge: Charge): void {
  total.costUsd = addCosts(total.costUsd, charge.costUsd);
  for (const kind of ['input', 'output', 'cacheRead', 'cacheWrite'] as const)
    total.tokensUsed[kind] += charge.usage[kind];
}

export function addCosts(one: number | null, other: number | null): number | null {
  return one === null || other === null ? null : one + other;
}
