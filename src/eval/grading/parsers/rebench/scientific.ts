// The test runners of R and Julia, as SWE-rebench V2 reads them.
import { wordsOf, type LogParser, type TestResult, type TestStatus } from '../log-parser.js';
import { groupsIn, without } from '../patterns.js';
import { byRules, indentOf, linesBefore } from '../shapes.js';

const WITHOUT_DURATION = {
  tidy: (name: string) => without(name, /\[\s*\d+(?:\.\d+)?\s*[a-zA-Z]+\]$/).trim(),
};
const contexts = byRules(
  [[/^(?<mark>[✔✖])\s+\|[^|]+\|\s+(?<name>.+)/, { '✔': 'PASSED', '✖': 'FAILED' }]],
  WITHOUT_DURATION,
);
const failedTests = byRules(
  [[/^(?<mark>Failure|Error)\s+\([^)]+\):\s+(?<name>.+)/, { Failure: 'FAILED', Error: 'ERROR' }]],
  WITHOUT_DURATION,
);

/** testthat's progress reporter gives a result for each file, and names single tests only in its list of failures. */
export const testthat: LogParser = (lines) => {
  const before = linesBefore(lines, (line) =>
    /^(?:── Failed tests ──|== Failed tests ==)/.test(line.trimStart()),
  );
  const list = linesBefore(lines.slice(before.length), (line) =>
    /^(?:\[ FAIL|══ Results ══)/.test(line.trimStart()),
  );
  return [...contexts(lines), ...failedTests(list)];
};

const CHECK_VERDICTS: Record<string, TestStatus> = {
  OK: 'PASSED',
  NOTE: 'PASSED',
  NOTES: 'PASSED',
  WARNING: 'FAILED',
  WARNINGS: 'FAILED',
  FAIL: 'FAILED',
  FAILED: 'FAILED',
  ERROR: 'ERROR',
  ERRORS: 'ERROR',
  SKIPPED: 'SKIPPED',
};

/** A test is a step of `R CMD check`. Its verdict may come on a later line, and a step that gets none has passed. */
export function rCheck(lines: readonly string[]): Iterable<TestResult> {
  const results = new Map<string, TestStatus>();
  let waiting: string | undefined;
  for (const line of lines.map((each) => each.trim())) {
    if (waiting) {
      const [word = ''] = wordsOf(without(line, /^[.:!]+|[.:!]+$/));
      const status = CHECK_VERDICTS[word.toUpperCase()];
      if (!status) continue;
      results.set(waiting, status);
      waiting = undefined;
      continue;
    }
    const { name, verdict } = groupsIn(line, /^\* checking (?<name>.+) \.{3}(?: (?<verdict>[A-Z]+))?$/) ?? {};
    if (name && verdict) results.set(name, CHECK_VERDICTS[verdict] ?? 'PASSED');
    else waiting = name;
  }
  return waiting && !results.has(waiting) ? results.set(waiting, 'PASSED') : results;
}

/** From this indentation on, a row's first number is taken to stand in a later column than `Pass`. */
const PAST_PASS_COLUMN = 10;

/** A test is a row of a `Test Summary`. Empty cells are blank, so the count of numbers must tell the columns apart. */
export function* julia(lines: readonly string[]): Iterable<TestResult> {
  let hasStarted = false;
  let middleColumn: TestStatus = 'ERROR';
  for (const line of lines) {
    if (line.includes('Test Summary:')) {
      hasStarted = true;
      const [, heads = ''] = line.split('|');
      if (line.includes('| Pass'))
        middleColumn = heads.includes('Fail') && !heads.includes('Error') ? 'FAILED' : 'ERROR';
      continue;
    }
    const { name = '', cells = '' } =
      (hasStarted && groupsIn(line, /^\s*(?<name>.+?)\s+\|(?<cells>.+)/)) || {};
    const status = statusOfRow(cells, middleColumn);
    if (status) yield [name.trim(), status];
  }
}

function statusOfRow(cells: string, middleColumn: TestStatus): TestStatus | undefined {
  const counts = wordsOf(cells)
    .filter((word) => /^\d+$/.test(word))
    .map(Number);
  const [first, second, third] = counts;
  if (counts.length < 2) return undefined;
  if (counts.length === 2) return first === second && indentOf(cells) < PAST_PASS_COLUMN ? 'PASSED' : 'ERROR';
  if (counts.length === 3) return second ? middleColumn : 'PASSED';
  if (third) return 'ERROR';
  return second ? 'FAILED' : 'PASSED';
}
