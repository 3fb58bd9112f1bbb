import { expect, test } from 'vitest';
import { commandFailure } from '../../../../src/verify/command.js';
import { findingsOf, newFindings } from '../../../../src/verify/output/findings.js';

const failed = (output, more = {}) => ({ output, exitCode: 1, timedOut: false, ...more });

test.each([
  ['compile', "a.ts(3,7): error TS2304: Cannot find name 'x'.", "a.ts: error TS2304: Cannot find name 'x'."],
  [
    'compile',
    'a.py:9: error: "f" already defined on line 3\na.py:9: note: Hint',
    'a.py: error: "f" already defined on line N',
  ],
  [
    'compile',
    'error[E0308]: mismatched types\n --> src/lib.rs:2:5',
    'src/lib.rs: error[E0308]: mismatched types',
  ],
  [
    'lint',
    '/w/a.js\n  1:7  error  Unused    no-unused-vars\n\n✖ 1 problem',
    '/w/a.js: error Unused no-unused-vars',
  ],
  ['lint', '::error title=lint/x,file=a.js,line=1,col=2::Bad.', 'a.js: Bad.'],
  ['test', ' FAIL  a.test.ts > sum > adds\nAssertionError: no', 'a.test.ts > sum > adds'],
  ['test', 'FAIL ./a.test.js (5.1 s)\n  ● Console\n  ● sum › adds', './a.test.js › sum › adds'],
  ['test', 'ok 1 - fine\nnot ok 2 - adds\nnot ok 3 - later # TODO', 'adds'],
  ['test', 'FAILED t/test_a.py::test_x[a - b] - assert 1 == 2', 't/test_a.py::test_x[a - b]'],
  ['test', '--- FAIL: TestAdd (0.00s)\n    a_test.go:8: got 3\nFAIL\nFAIL\tm/a\t0.002s', 'm/a TestAdd'],
  ['test', 'test tests::adds ... FAILED', 'tests::adds'],
])('reads %s output: %s', (stage, output, finding) => {
  expect(findingsOf(stage, failed(output))).toEqual([finding]);
});

test('a finding that moved is old, and one more of the same is new', () => {
  const at = (...lines) =>
    findingsOf('lint', failed(lines.map((line) => `a.py:${line}:1: F401 unused`).join('\n')))!;
  expect(newFindings(at(1, 2), at(7))).toEqual([]);
  expect(newFindings(at(1), at(7, 8))).toEqual(['a.py: F401 unused']);
});

test.each([
  failed('it broke'),
  failed('not ok 1 - old', { timedOut: true }),
  failed('not ok 1 - old', { limit: 'memory' }),
  failed('not ok 1 - old', { exitCode: 139 }),
  failed('not ok 1 - old\n[900 bytes left out]\n'),
  failed('not ok 1 - a.test.js\n  exitCode: 1'),
  failed(' FAIL  a.test.ts > old\n⎯⎯ Unhandled Errors ⎯⎯'),
  failed('--- FAIL: TestOld (0s)\nFAIL\tm/a\t0.1s\nFAIL\tm/b [build failed]'),
  failed('ERROR test_a.py\n!!!! Interrupted: 1 error during collection !!!!'),
])('nothing can be compared in %j', (outcome) => {
  expect(findingsOf('test', outcome)).toBeUndefined();
});

test('a failure shows both outputs, and keeps more of them as evidence', () => {
  const outputs = [`Error: the cause\n${'noise\n'.repeat(9000)}1 failed\n`, 'npm warn\n'.repeat(99)];
  const outcome = { ...failed(outputs.join('')), command: 'npm test', durationMs: 1, outputs };
  const { message, details } = commandFailure('verify', [outcome], 'test');
  for (const part of ['the cause', '1 failed', 'npm warn']) {
    expect(message).toContain(part);
    expect(details.evidence![0].output).toContain(part);
  }
  expect(details.evidence![0].output.length).toBeLessThan(15_100);
  expect(commandFailure('verify', [{ ...outcome, timedOut: true }], 'test').category).toBe('timeout');
});
