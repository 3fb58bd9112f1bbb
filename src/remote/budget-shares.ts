import { type Amounts, SETTINGS } from '../broker/budgets.js';
import { type AttemptEvent, chargeIn } from '../core/events.js';
import { remember } from '../core/memoize.js';
import type { Budget, Stream } from '../manifest/manifest.js';

const zeroAmounts = (): Amounts => ({ maxTurns: 0, maxTokens: 0, maxCostUsd: 0 });

export interface Share extends Disposable {
  budget: Budget;
  count(event: AttemptEvent): void;
}

/** Workers cannot see each other's spending, so each job is given a part of the run's budget, and the parts add up to it. */
export class BudgetShares {
  /** Spent, or set aside for jobs that are running. */
  readonly #taken = zeroAmounts();
  readonly #spentByStream = new Map<string, Amounts>();
  #running = 0;

  /** `slots` is the most jobs with a model that run at once. */
  constructor(
    private readonly budget: Budget,
    private readonly slots: number,
  ) {}

  take(stream: Pick<Stream, 'id' | 'budget'>): Share {
    const earlier = remember(this.#spentByStream, stream.id, zeroAmounts);
    const [held, spent] = [zeroAmounts(), zeroAmounts()];
    const budget: Budget = {};
    const freeSlots = Math.max(1, this.slots - this.#running++);
    for (const setting of SETTINGS) {
      const max = Math.min(
        (stream.budget[setting] ?? Infinity) - earlier[setting],
        ((this.budget[setting] ?? Infinity) - this.#taken[setting]) / freeSlots,
      );
      if (max === Infinity) continue;
      budget[setting] = held[setting] = Math.max(0, setting === 'maxCostUsd' ? max : Math.floor(max));
      this.#taken[setting] += held[setting];
    }
    return {
      budget,
      count(event) {
        const charge = chargeIn(event);
        if (!charge) return;
        spent.maxTurns += charge.turns;
        spent.maxTokens += charge.usage.input + charge.usage.output;
        spent.maxCostUsd += charge.costUsd ?? 0;
      },
      [Symbol.dispose]: () => {
        this.#running--;
        for (const setting of SETTINGS) {
          this.#taken[setting] += spent[setting] - held[setting];
          earlier[setting] += spent[setting];
        }
      },
    };
  }
}
