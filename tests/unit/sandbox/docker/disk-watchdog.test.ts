import { expect, test, vi } from 'vitest';
import { DiskWatchdog } from '../../../../src/sandbox/docker/disk-watchdog.js';

function watch(content, limitBytes) {
  const stop = vi.fn();
  return Object.assign(new DiskWatchdog({ content, entries: async () => 0 }, limitBytes, { stop }), { stop });
}

test('one failed measurement does not stop a container', async () => {
  const sizes = [-1, 10];
  using disk = watch(async () => sizes.shift(), 2 ** 40);
  await disk.check();
  expect([sizes, disk.stop.mock.calls]).toEqual([[], []]);
});

test('the last check fails on a disk that cannot be measured', async () => {
  using disk = watch(async () => -1, 2 ** 40);
  await expect(disk.check()).rejects.toThrow('cannot measure');
});

test.concurrent.for([
  ['always fails', () => Promise.reject(new Error('no answer')), 'cannot measure'],
  ['reports no size', async () => -1, 'cannot measure'],
  ['finds too much', async () => 2000, 'disk limit'],
])('a running container whose measurement %s is stopped', async ([, measure, reason], { expect }) => {
  using disk = watch(measure, 1000);
  await vi.waitFor(() => expect(disk.stop).toHaveBeenCalled(), 60_000);
  expect(disk.stop.mock.calls[0][0].message).toContain(reason);
});
