import { expect, test } from 'vitest';
import { commandFailure, type FinishedCommand } from '../../../src/verify/command.js';

const failed = (details: Partial<FinishedCommand>): FinishedCommand => ({
  command: 'make',
  exitCode: 1,
  timedOut: false,
  durationMs: 1,
  output: '',
  outputs: [],
  ...details,
});

test.each<[Partial<FinishedCommand>, string | undefined]>([
  [{ limit: 'memory' }, 'memory_limit'],
  [{ limit: 'pids' }, 'pids_limit'],
  [{ limit: 'disk', timedOut: true }, 'disk_limit'],
  [{ timedOut: true }, 'time_limit'],
  [{ output: 'a.txt: Permission denied\n' }, 'write_refused'],
  [{ output: '1 failed\n' }, undefined],
])('a command that ends with %j has the problem %s', (details, code) => {
  expect(commandFailure('verify', [failed({}), failed(details)]).problem?.code).toBe(code);
});

test('a name replaces the quoted command in the message and the problem, and the evidence keeps the command', () => {
  const error = commandFailure('prepare', [failed({ timedOut: true })], undefined, false, {
    name: 'for the project',
  });
  expect(error.message).toBe(
    'The install command for the project failed: it ran out of time (raise timeoutMs).',
  );
  expect(error.problem?.cause).toBe('The install command for the project failed: it ran out of time.');
  expect(error.details.evidence).toEqual([{ command: 'make', output: '' }]);
});
