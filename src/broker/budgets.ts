import { EventEmitter, once } from 'node:events';
import { ResumableError } from '../core/errors.js';
import { remember } from '../core/memoize.js';
import type { Budget, Job } from '../manifest/manifest.js';
import type { Price } from './prices.js';

export const MAX_OUTPUT_TOKENS = 32_000;
/** A reply with less room than this would be paid for and cut off. */
const MIN_OUTPUT_TOKENS = 200;

type Setting = keyof Budget;
/** An amount of each thing that a budget limits. */
export type Amounts = Record<Setting, number>;
export const SETTINGS: readonly Setting[] = ['maxTurns', 'maxTokens', 'maxCostUsd'];

/** The stream whose budget a call is charged to. The run's budget is always charged too. */
export type Spender = Pick<Job, 'id' | 'budget' | 'prices'>;

interface PlannedCall {
  inputTokens: number;
  /** It asks for a cache that is kept for an hour. */
  cachesLong?: boolean;
  /** Needed where a budget limits dollars. */
  price?: Price;
}

/** The part of the budgets that is set aside for one call. Disposing it frees that part. */
interface Reservation extends Disposable {
  /** The most tokens that the reply may have. Not set if no budget limits tokens or dollars. */
  maxTokens?: number;
  /** Set if a budget lowered `maxTokens`. Makes the error for a reply that is cut off because of that. */
  shortage?(): ResumableError;
  /** A call that broke off is charged with `turns` 0. */
  charge(tokens: number, costUsd: number, turns?: 0 | 1): void;
}

/** One run's budgets. A call sets aside the most that it can cost, so parallel calls cannot overspend together. */
export class Spending {
  readonly #run: Account;
  readonly #streams = new Map<string, Account>();
  readonly #releases = new EventEmitter().setMaxListeners(0);

  constructor(private readonly budget: Budget) {
    this.#run = new Account('run', budget);
  }

  /** Whether the stream's budget or the run's has this setting. */
  limits(stream: Spender, setting: Setting): boolean {
    return (stream.budget[setting] ?? this.budget[setting]) !== undefined;
  }

  /** Throws if a budget is spent, and waits if other calls have reserved it. Without `call`, it reserves one turn. */
  async reserve(stream: Spender, call: PlannedCall | undefined, signal: AbortSignal): Promise<Reservation> {
    const accounts = [this.#accountOf(stream), this.#run];
    const { base, perToken } = ratesOf(call);
    const limits = accounts.flatMap((account) => SETTINGS.map((setting) => ({ account, setting })));
    const outputFor = (available: number, setting: Setting): number => {
      if (available < base[setting]) return 0;
      return perToken[setting] > 0 ? Math.floor((available - base[setting]) / perToken[setting]) : Infinity;
    };

    for (;;) {
      signal.throwIfAborted();
      const tightest = limits
        .map(({ account, setting }) => ({
          output: outputFor(account.left(setting), setting),
          shortage: () => account.exhausted(setting),
        }))
        .reduce((least, next) => (next.output < least.output ? next : least));
      if (tightest.output < MIN_OUTPUT_TOKENS) throw tightest.shortage();
      const output = Math.min(tightest.output, MAX_OUTPUT_TOKENS);

      if (limits.every(({ account, setting }) => outputFor(account.unreserved(setting), setting) >= output)) {
        return {
          ...this.#hold(accounts, {
            maxTurns: 1,
            maxTokens: base.maxTokens + perToken.maxTokens * output,
            maxCostUsd: base.maxCostUsd + perToken.maxCostUsd * output,
          }),
          maxTokens: tightest.output === Infinity ? undefined : output,
          shortage: output < MAX_OUTPUT_TOKENS ? tightest.shortage : undefined,
        };
      }
      // An abort is thrown at the top of the loop, with its own reason.
      await once(this.#releases, 'release', { signal }).catch(() => {});
    }
  }

  #hold(accounts: Account[], amounts: Amounts): Reservation {
    for (const account of accounts) account.held.add(amounts);
    return {
      charge(tokens, costUsd, turns = 1) {
        for (const account of accounts)
          account.charge({ maxTurns: turns, maxTokens: tokens, maxCostUsd: costUsd });
      },
      [Symbol.dispose]: () => {
        for (const account of accounts) account.held.delete(amounts);
        this.#releases.emit('release');
      },
    };
  }

  #accountOf({ id, budget }: Spender): Account {
    return remember(this.#streams, id, () => new Account('stream', budget));
  }
}

/** What a call takes before its reply, and for each token of the reply. */
function ratesOf(call: PlannedCall | undefined): { base: Amounts; perToken: Amounts } {
  const input = call?.inputTokens ?? 0;
  const cost = (output: number, cacheWrite = 0): number =>
    call?.price?.({
      input,
      output,
      cacheRead: 0,
      cacheWrite,
      cacheWrite1h: call.cachesLong ? cacheWrite : 0,
    }) ?? 0;
  return {
    // The worst case: nothing is read from the cache, and a cache write can cost more than plain input.
    base: { maxTurns: 1, maxTokens: input, maxCostUsd: Math.max(cost(0), cost(0, input)) },
    perToken: {
      maxTurns: 0,
      maxTokens: call ? 1 : 0,
      maxCostUsd: (cost(MAX_OUTPUT_TOKENS) - cost(0)) / MAX_OUTPUT_TOKENS,
    },
  };
}

/** What a stream or a run has spent of its budget, and what its calls under way may still spend. */
export class Account {
  readonly held = new Set<Amounts>();
  readonly #spent: Amounts = { maxTurns: 0, maxTokens: 0, maxCostUsd: 0 };

  constructor(
    private readonly owner: 'run' | 'stream',
    readonly budget: Budget,
  ) {}

  left(setting: Setting): number {
    return (this.budget[setting] ?? Infinity) - this.#spent[setting];
  }

  unreserved(setting: Setting): number {
    return [...this.held].reduce((rest, amounts) => rest - amounts[setting], this.left(setting));
  }

  charge(amounts: Amounts): void {
    for (const setting of SETTINGS) this.#spent[setting] += amounts[setting];
  }

  exhausted(setting: Setting): ResumableError {
    const spent = this.#spent[setting];
    const limit = this.budget[setting];
    const used = {
      maxTurns: `all of its ${limit} turns`,
      maxTokens: `${spent} of its ${limit} tokens, and the rest is too little for the next reply`,
      maxCostUsd: `$${spent.toFixed(4)} of its $${limit}, and the rest is too little for the next reply`,
    }[setting];
    return new ResumableError('limit', {
      code: `${this.owner}_budget`,
      cause: `The ${this.owner} has used ${used}.`,
      remedy: `Raise the ${this.owner}'s budget.${setting} and run again to go on.`,
      subject: used,
    });
  }
}
