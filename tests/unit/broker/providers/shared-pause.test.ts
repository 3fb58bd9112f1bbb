import { expect, onTestFinished, test, vi } from 'vitest';
import { openModels } from '../../../../src/broker/providers/models.js';
import { mockOpenAi } from '../../../support/mock-openai.js';
import { GO } from './caller.js';

test('a 429 holds back every stream on that provider, and they restart one by one', async () => {
  const clock = vi.spyOn(performance, 'now').mockReturnValue(1000);
  onTestFinished(() => clock.mockRestore());
  await using limited = await mockOpenAi('deepseek', [{ status: 429 }, 'a', 'b', 'c', 'd']);
  await using other = await mockOpenAi('gemini', ['e']);
  const delays = [];
  const models = openModels({
    env: { ...limited.env, ...other.env },
    sleep: async (delay) => void delays.push(delay),
  });
  const call = (provider, stream) =>
    models
      .client(models.resolve({ provider }), stream)
      .complete({ system: '', tools: [], messages: [GO] }, { signal: new AbortController().signal });

  await call('deepseek', 'a');
  await Promise.all([call('deepseek', 'b'), call('deepseek', 'c'), call('gemini', 'e')]);
  clock.mockReturnValue(9000);
  await call('deepseek', 'd');

  expect(delays.map((delay) => delay - delays[0])).toEqual([0, 250, 500]);
});
