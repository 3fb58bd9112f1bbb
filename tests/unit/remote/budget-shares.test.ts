import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BudgetShares } from '../../../src/remote/budget-shares.js';

const spend = (share, input) =>
  share.count({ type: 'model_reply', reply: { usage: { input, output: 0 } }, costUsd: null });

test("what is spent and what is handed out never exceed the run's budget", () => {
  const steps = fc.array(fc.option(fc.nat(100)), { size: 'medium' });
  fc.assert(
    fc.property(fc.nat(10_000), fc.nat(5), steps, (maxTokens, slots, percents) => {
      const shares = new BudgetShares({ maxTokens }, slots);
      const running = [];
      let spent = 0;
      for (const [index, percent] of percents.entries()) {
        if (percent === null || percent % 2 || running.length === 0)
          running.push(shares.take({ id: `s${index}`, budget: {} }));
        else {
          using share = running.shift();
          const tokens = Math.floor((share.budget.maxTokens * percent) / 100);
          spend(share, tokens);
          spent += tokens;
        }
        expect(running.reduce((sum, { budget }) => sum + budget.maxTokens, spent)).toBeLessThanOrEqual(
          maxTokens,
        );
      }
    }),
    { seed: 1 },
  );
});

test("an unspent share returns, and a stream's own budget spans its attempts", () => {
  const shares = new BudgetShares({ maxTokens: 1000 }, 2);
  const stream = { id: 'a', budget: { maxTurns: 5 } };
  {
    using first = shares.take(stream);
    expect(first.budget).toEqual({ maxTokens: 500, maxTurns: 5 });
    spend(first, 100);
  }
  expect(shares.take(stream).budget).toEqual({ maxTokens: 450, maxTurns: 4 });
});
