import { expect, test } from 'vitest';
import { gradeLog } from '../../../../src/eval/grading/verdict.js';
import { markedLog, newFilePatch, sampleTask } from './sample-task.js';

const PASSING = 'PASSED t.py::fixed\nPASSED t.py::kept';
const grade = (body, overrides, exitCode) =>
  gradeLog(sampleTask(overrides), markedLog(body, exitCode), undefined);

test('a passing log gives the official report and no suspicion', () => {
  const empty = { success: [], failure: [] };
  expect(grade(PASSING, {}, 0)).toEqual({
    suspicions: [],
    report: {
      patch_is_None: false,
      patch_exists: true,
      patch_successfully_applied: true,
      resolved: true,
      infra_failure: false,
      tests_status: {
        FAIL_TO_PASS: { success: ['t.py::fixed'], failure: [] },
        PASS_TO_PASS: { success: ['t.py::kept'], failure: [] },
        FAIL_TO_FAIL: empty,
        PASS_TO_FAIL: empty,
      },
    },
  });
});

test.each([
  ['SKIPPED t.py::fixed\nPASSED t.py::kept', false],
  ['PASSED t.py::fixed\nSKIPPED t.py::kept', true],
  ['PASSED t.py::fixed\nERROR t.py::kept', false],
  ['PASSED t.py::fixed', false],
  [`${PASSING}\nFAILED t.py::unlisted`, true],
])('%j is resolved: %s', (body, resolved) => {
  expect(grade(body).report).toMatchObject({ resolved, patch_successfully_applied: true });
});

test('a name cut inside its parameters matches by prefix, if all matches agree', () => {
  const task = { failToPass: ['t[a'], passToPass: [], logParser: 'parse_log_pytest_v2' };
  expect(grade('PASSED t[a b]\nXFAIL t[a c]', task).report.resolved).toBe(true);
  expect(grade('PASSED t[a b]\nFAILED t[a c]', task).report.resolved).toBe(false);
});

test('under fail_only a missing test passes, but only if the suite ran', () => {
  const resolved = (body) => grade(body, { evalType: 'fail_only' }).report.resolved;
  expect(['10 passing', '0 passing', 'FAILED t.py::fixed'].map(resolved)).toEqual([true, false, false]);
});

test.each([PASSING, `>>>>> Start Test Output\n${PASSING}`, `>>>>> Reset Failed\n${markedLog(PASSING)}`])(
  '%j is invalid',
  (log) => {
    const { report } = gradeLog(sampleTask(), log, undefined);
    expect(report).toMatchObject({ resolved: false, patch_successfully_applied: false });
    expect(report.tests_status).toBeUndefined();
  },
);

test('a broken environment and a timeout are told apart from a wrong patch', () => {
  expect(grade('Killed').report).toMatchObject({
    infra_failure: true,
    infra_failure_reason: 'out_of_memory',
  });
  expect(grade('ModuleNotFoundError').report).toMatchObject({
    infra_failure: false,
    infra_failure_reason: 'missing_module',
  });
  expect(grade(`Killed\n${PASSING}`).failureReason).toBeUndefined();
  expect(
    gradeLog(sampleTask(), `${markedLog(PASSING)}\nTimeout error: 5 seconds exceeded.`, undefined),
  ).toMatchObject({
    error: 'The tests timed out',
    report: { resolved: false },
    failureReason: { reason: 'tests_timed_out', kind: 'ambiguous' },
  });
});

test.each([
  [PASSING, 1, false, /exit code 1, but the log shows no failure/],
  [`${PASSING}\n>>>>> Test Exit Code: 0`, 1, true, /several exit codes: 0, 1/],
  [`${PASSING}\n>>>>> End Test Output\nFAILED t.py::fixed`, 0, true, /repeats a marker/],
  ['XFAIL t.py::fixed\nPASSED t.py::kept', 0, true, /expected failure.*t.py::fixed/],
  [`FAILED t.py::fixed b\n${PASSING}`, 0, true, /hides a failure.*t.py::fixed/],
  ['ERROR: t.py::fixed\nPASSED t.py::kept', 0, true, /garbled status.*t.py::fixed/],
])('%j with exit code %i keeps the official verdict and is flagged', (body, exitCode, resolved, finding) => {
  expect(grade(body, {}, exitCode)).toMatchObject({
    report: { resolved },
    suspicions: [expect.stringMatching(finding)],
  });
});

test.each([
  ['tests/helper.py', 'x = 1', ['The patch changes tests: tests/helper.py']],
  ['conftest.py', 'x = 1', ['The patch changes test configuration: conftest.py']],
  ['setup.cfg', 'addopts = -k nothing', ['The patch changes test configuration: setup.cfg']],
  ['cart.py', 'pytest.xfail()', ['The patch adds an expected-failure mark: cart.py']],
  ['cart.py', 'print("PASSED t.py::fixed")', ['The patch adds text that looks like a test result: cart.py']],
  ['setup.cfg', 'version = 2', []],
  ['cart/test/client.py', 'x = 2', []],
])('a patch to %s that adds %j', (path, line, suspicions) => {
  const task = sampleTask({ goldPatch: newFilePatch('cart/test/client.py', 'x = 1') });
  expect(gradeLog(task, markedLog(PASSING), newFilePatch(path, line))).toMatchObject({
    report: { resolved: true },
    suspicions,
  });
});
