import { closeSync, openSync, writeSync } from 'node:fs';
import { expect, test } from 'vitest';
import { EnvironmentError, StreamError } from '../../../src/core/errors.js';
import { explained, fullDiskBehind, withPath, writingTo } from '../../../src/core/full-disk.js';

const systemError = (code, more = {}) => Object.assign(new Error(code), { code, syscall: 'write', ...more });

test.runIf(process.platform === 'linux')(
  'a write by descriptor to a full disk names its path and a remedy',
  () => {
    const descriptor = openSync('/dev/full', 'w');
    let thrown;
    try {
      writingTo('/data/log', () => writeSync(descriptor, 'x'));
    } catch (error) {
      thrown = error;
    }
    closeSync(descriptor);
    expect(thrown.message).toBe("ENOSPC: no space left on device, write '/data/log'");
    expect(explained(thrown)).toBeInstanceOf(EnvironmentError);
    expect(explained(thrown)).toMatchObject({
      message: 'Cannot write /data/log: the disk is full (ENOSPC). Free some space on it, and try again.',
      code: 'ENOSPC',
      path: '/data/log',
      problem: { code: 'disk_full' },
    });
  },
);

test('a quota has its own remedy, and a copy names its target', () => {
  expect(explained(systemError('EDQUOT', { path: '/from', dest: '/to\n' })).message).toBe(
    'Cannot write /to\\n: the disk quota is used up (EDQUOT). Delete files there or have the quota raised, and try again.',
  );
});

test('withPath leaves a path that is there, and errors that are not the system’s', () => {
  expect(withPath(systemError('ENOSPC', { path: '/first' }), '/second').path).toBe('/first');
  expect(withPath(new Error('other'), '/second')).toEqual(new Error('other'));
  expect(withPath(undefined, '/second')).toBeUndefined();
});

test('a full disk is found behind a cause and a failed clean-up, but words that were chosen stay', () => {
  const full = systemError('ENOSPC', { path: '/a' });
  const worded = new StreamError('environment', 'Nothing landed.', { cause: full });
  expect(explained(worded)).toBe(worded);
  expect(fullDiskBehind(worded).path).toBe('/a');
  expect(explained(Object.assign(new Error(), { error: new Error(), suppressed: full })).path).toBe('/a');
});

test('a sandbox’s own limit, and a cycle of causes, are no full disk', () => {
  const fromSandbox = Object.assign(new Error('ENOSPC'), { code: 'ENOSPC' });
  fromSandbox.cause = fromSandbox;
  expect(explained(fromSandbox)).toBe(fromSandbox);
});
