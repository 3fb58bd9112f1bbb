import { expect, test } from 'vitest';
import { gradeSavedLogs } from '../../../../src/eval/grading/saved-logs.js';
import { tempProject } from '../../../support/temp-project.js';
import { change, load, RECORDS, taskOf } from './records.js';

const marked = (text) => `>>>>> Start Test Output\n${text}\n>>>>> End Test Output\n`;
const asJson = (results) => JSON.stringify({ tests: results.map(([name, status]) => ({ name, status })) });
const summary = (results) => results.map(([name, status]) => `${status} ${name}`).join('\n');
const LOGS = {
  pro: (results) => `${marked('')}\n>>>>> Parsed Test Results\n${asJson(results)}`,
  rebench: (results) => marked(summary(results)),
  'rebench-v2': (results) => marked(summary(results)),
  smith: (results) => marked(results.map(([name, status]) => `${name} ${status} [ 50%]`).join('\n')),
};
const kept = ['t.py::kept', 'PASSED'];
const fixed = (status) => ['t.py::fixed', status];
const PASSING = [fixed('PASSED'), kept];

test.each([
  ['all pass', PASSING, ['pro', 'rebench', 'rebench-v2', 'smith']],
  ['one fails', [fixed('FAILED'), kept], []],
  ['one is missing', [fixed('PASSED')], []],
  ['one is skipped', [fixed('SKIPPED'), kept], ['rebench', 'smith']],
  ['one fails as expected', [fixed('XFAIL'), kept], ['rebench', 'smith']],
  ['an unlisted one passes', [...PASSING, ['t.py::other', 'PASSED']], ['pro', 'rebench', 'smith']],
  ['one passes and then fails', [...PASSING, fixed('FAILED')], ['pro']],
])('where %s, each benchmark follows its own rule', async (_, results, resolving) => {
  const resolved: string[] = [];
  for (const [name, logOf] of Object.entries(LOGS))
    if ((await taskOf(name)).grade(logOf(results)).report.resolved) resolved.push(name);
  expect(resolved).toEqual(resolving);
});

test.each(Object.keys(LOGS))('%s: a log that is cut short resolves nothing', async (name) => {
  const { report } = (await taskOf(name)).grade(LOGS[name](PASSING).slice(0, -8));
  expect(report).toMatchObject({ resolved: false, patch_successfully_applied: false });
});

test('a verdict that rests on a quirk of the rule says so', async () => {
  const grade = async (name, results) => (await taskOf(name)).grade(LOGS[name](results));
  expect((await grade('smith', [fixed('SKIPPED'), kept])).suspicions).toEqual([
    'A test to fix neither passes nor fails: t.py::fixed',
  ]);
  expect((await grade('pro', [...PASSING, fixed('FAILED')])).suspicions[0]).toMatch(/hides a failure/);
  const { failureReason } = await grade('rebench-v2', [...PASSING, ['new', 'PASSED']]);
  expect(failureReason.reason).toBe('unlisted_tests_passed');
});

test("results that Pro's tests print do not stand in for the parser's", async () => {
  const forged = `${LOGS.pro(PASSING)}\n>>>>> Parsed Test Results\ncat: output.json: No such file`;
  expect((await taskOf('pro')).grade(forged).report.resolved).toBe(false);
});

test("V2 ignores the durations in tests' names", async () => {
  const names = ['t.py::fixed [1.5 ms]', 't.py::fixed (2s)', 't.py::fixed in 3 msec'];
  const { grade } = await taskOf('rebench-v2', { FAIL_TO_PASS: names });
  expect(grade(LOGS['rebench-v2'](PASSING)).report.resolved).toBe(true);
});

test.each([
  [
    'shop.go',
    'go test -v ./...',
    '    --- PASS: TestA/b (0.00s)\n--- FAIL: TestC (0.1s)',
    'TestA/b',
    'TestC',
  ],
  [
    'shop.rs',
    'cargo test --verbose',
    'test a.rs - f (line 1) ... ok\ntest c ... FAILED',
    'a.rs - f (line 1)',
    'c',
  ],
])(
  "SWE-smith tests a bug in %s with its language's runner",
  async (path, command, output, passing, failing) => {
    const lists = { FAIL_TO_PASS: [passing, failing], PASS_TO_PASS: [] };
    const { plan, grade } = await taskOf('smith', { patch: change(path), ...lists });
    expect((await plan()).evalScript).toContain(`\n${command}\n`);
    expect(grade(marked(output)).report.tests_status.FAIL_TO_PASS).toEqual({
      success: [passing],
      failure: [failing],
    });
  },
);

test('SWE-smith runs only the listed files of a large suite, and SWE-rebench those of the test patch', async () => {
  const large = await taskOf('smith', { instance_id: 'sympy__sympy.2ab64612.x' });
  expect((await large.plan()).evalScript).toContain("--verbose 't.py'\n");
  expect((await (await taskOf('smith')).plan()).evalScript).toContain('--verbose\n');
  expect((await (await taskOf('rebench')).plan()).evalScript).toContain('LC_ALL=C.UTF-8 pytest -rA t.py\n');
});

test("the output that Pro's and V2's own harnesses save is graded again", async () => {
  const { pro, 'rebench-v2': v2 } = RECORDS;
  using project = tempProject({
    [`${pro.instance_id}/mine_output.json`]: asJson(PASSING),
    [`${pro.instance_id}/workspace/patch.diff`]: '',
    [`${pro.instance_id}/workspace/entryscript.sh`]: '',
    [`${v2.instance_id}_log.txt`]: summary([kept]),
    'other_log.txt': '',
  });
  expect(await gradeSavedLogs(project.root, await load(pro, v2))).toMatchObject({
    summary: { resolved_ids: [pro.instance_id], unresolved_ids: [v2.instance_id] },
    warnings: [],
  });
});
