import { afterEach, expect, test, vi } from 'vitest';
import { watchDisk } from '../../../src/eval/testbed/grading-container.js';

afterEach(() => vi.useRealTimers());

test.for([
  ['always fails', () => Promise.reject(new Error('no answer')), 'cannot measure'],
  ['reports no size', async () => -1, 'cannot measure'],
  ['fails now and then', async (call) => (call % 3 === 0 ? 10 : -1), undefined],
  ['finds too much', async () => 2000, 'wrote over'],
])('tests whose disk measurement %s', async ([, measure, reason]) => {
  vi.useFakeTimers();
  let calls = 0;
  using disk = watchDisk({ content: () => measure(calls++) }, 1000);

  await vi.advanceTimersByTimeAsync(600_000);

  expect(disk.signal.reason?.message).toEqual(reason && expect.stringContaining(reason));
});
