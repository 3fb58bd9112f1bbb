import { setImmediate as tick } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Spending } from '../../../src/broker/budgets.js';
import { ResumableError } from '../../../src/core/errors.js';

const { signal } = new AbortController();
const price = ({ input, output, cacheWrite }) => (input * 2 + cacheWrite * 0.5 + output * 10) / 1e6;
const stream = (id, budget = {}) => ({ id, budget });

test('parallel streams pass no budget, and stop only when one is nearly spent', async () => {
  const budgets = fc.record(
    {
      maxTurns: fc.integer({ min: 1, max: 30 }),
      maxTokens: fc.integer({ min: 1, max: 300_000 }),
      maxCostUsd: fc.integer({ min: 0, max: 2000 }).map((mills) => mills / 1000),
    },
    { requiredKeys: [] },
  );
  const calls = fc.record({
    input: fc.nat(20_000),
    output: fc.nat(32_000),
    ticks: fc.nat(3),
    fails: fc.boolean(),
  });
  const streams = fc.array(fc.record({ budget: budgets, calls: fc.array(calls) }), {
    minLength: 2,
    maxLength: 6,
  });
  const nothing = () => ({ maxTurns: 0, maxTokens: 0, maxCostUsd: 0 });
  const amountsOf = (input, output) => ({
    maxTurns: 1,
    maxTokens: input + output,
    maxCostUsd: price({ input, output, cacheWrite: input }),
  });

  const property = fc.asyncProperty(budgets, streams, async (runBudget, plans) => {
    const spending = new Spending(runBudget);
    const run = { budget: runBudget, spent: nothing() };
    const working = plans.map(async (plan, index) => {
      const accounts = { run, stream: { budget: plan.budget, spent: nothing() } };
      for (const { input, output, ticks, fails } of plan.calls) {
        using reservation = await spending
          .reserve(stream(`s${index}`, plan.budget), { inputTokens: input, price }, signal)
          .catch((error) => {
            expect(error).toBeInstanceOf(ResumableError);
            const [, owner, setting] = /Raise the (\w+)'s budget\.(\w+)/.exec(error.message);
            const { budget, spent } = accounts[owner];
            expect(spent[setting] + amountsOf(input, 201)[setting]).toBeGreaterThan(budget[setting]);
          });
        if (!reservation) return;
        for (let count = 0; count < ticks; count++) await tick();
        if (fails) continue;
        const used = amountsOf(input, Math.min(output, reservation.maxTokens ?? Infinity));
        reservation.charge(used.maxTokens, used.maxCostUsd);
        for (const { budget, spent } of Object.values(accounts))
          for (const setting of Object.keys(used)) {
            spent[setting] += used[setting];
            expect(spent[setting]).toBeLessThanOrEqual((budget[setting] ?? Infinity) + 1e-9);
          }
      }
    });
    await Promise.all(working);
  });
  await fc.assert(property, { seed: 4, numRuns: 200 });
});

test('a small budget lowers the cap, and a second call waits for what the first leaves', async () => {
  const spending = new Spending({ maxTokens: 5000 });
  const first = await spending.reserve(stream('a'), { inputTokens: 1000 }, signal);
  expect(first.maxTokens).toBe(4000);
  const second = spending.reserve(stream('b'), { inputTokens: 1000 }, signal);
  const cancel = new AbortController();
  const third = spending.reserve(stream('c'), { inputTokens: 1000 }, cancel.signal);
  cancel.abort(new Error('interrupted'));
  await expect(third).rejects.toThrow('interrupted');
  first.charge(1500, 0);
  first[Symbol.dispose]();
  expect((await second).maxTokens).toBe(2500);
});

test('a free model runs on no dollars, with no cap', async () => {
  const call = { inputTokens: 1000, price: () => 0 };
  using reservation = await new Spending({ maxCostUsd: 0 }).reserve(stream('a'), call, signal);
  expect(reservation.maxTokens).toBeUndefined();
});

test('a reply that did not finish uses tokens, but no turn', async () => {
  const spending = new Spending({ maxTurns: 1, maxTokens: 1000 });
  {
    using broken = await spending.reserve(stream('a'), { inputTokens: 100 }, signal);
    broken.charge(300, 0, 0);
  }
  using next = await spending.reserve(stream('a'), { inputTokens: 100 }, signal);
  expect(next.maxTokens).toBe(600);
});
