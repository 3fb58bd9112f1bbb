import { expect, test } from 'vitest';
import { rememberSuccess } from '../../../src/core/memoize.js';

test('a failure is tried again, and a success is not', async () => {
  const map = new Map();

  await expect(rememberSuccess(map, 'layer', () => Promise.reject(new Error('passing')))).rejects.toThrow(
    'passing',
  );

  expect(await rememberSuccess(map, 'layer', async () => 'second')).toBe('second');
  expect(await rememberSuccess(map, 'layer', async () => 'third')).toBe('second');
});
