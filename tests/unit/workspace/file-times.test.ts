import { expect, test, vi } from 'vitest';
import { snapshotTime, timeOfChanges } from '../../../src/workspace/tree.js';

test('a change to a file that was edited this very second is in a later second, and not in the future', () => {
  using _clock = vi.spyOn(Date, 'now').mockReturnValue(1_800_000_000_500);
  const tree = new Map([['a', { mtime: snapshotTime(1_800_000_000_100, Date.now()) }]]);

  expect(tree.get('a').mtime).toBe(1_799_999_999);
  expect(timeOfChanges(tree, [{ path: 'a' }])).toBe(1_800_000_000.5);
});
