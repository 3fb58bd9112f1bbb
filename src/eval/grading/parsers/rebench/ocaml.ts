// OCaml's test runners, as SWE-rebench V2 reads them.
import { textBefore, wordsOf, type TestResult, type TestStatus } from '../log-parser.js';
import { COLOUR, groupsIn, withoutTerminalCodes, type Groups } from '../patterns.js';
import { byRules, textAfterLast, worstOf } from '../shapes.js';

const SEVERITY = ['SKIPPED', 'FAILED', 'ERROR'];

function alcotestName({ group = '', index, title = '' }: Groups): string {
  return `${group.trim()} ${index} ${title.trim()}`.trimStart();
}

/** Alcotest names a test by its group, number and title. A mark that is not known is an error. */
export const alcotest = byRules(
  Object.entries({
    PASSED: 'OK|PASS',
    FAILED: 'FAIL|FAILED',
    SKIPPED: 'SKIP|SKIPPED|TODO',
    ERROR: '[A-Z]+',
  }).map(([status, marks]) => [
    new RegExp(String.raw`^\[(?:${marks})\]\s+(?<group>.*?)\s+(?<index>\d+)\s+(?<title>.+)`),
    status,
    { name: alcotestName, ifNew: status === 'PASSED' },
  ]),
);

/** Any line that starts with a status in square brackets. */
export const bracketedStatuses = worstOf(
  SEVERITY,
  byRules(
    [
      [/^\[(?:OK|PASS|PASSED|SUCCESS)\]\s+(?<name>.+)/i, 'PASSED'],
      [/^\[(?:SKIP|SKIPPED|TODO|PENDING|DISABLED)\]\s+(?<name>.+)/i, 'SKIPPED'],
      [/^\[(?:FAIL|FAILED|ERROR|EXCEPTION|CRASH|FATAL|KO|PANIC)\]\s+(?<name>.+)/i, 'FAILED'],
    ],
    { tidy: (name) => wordsOf(name).join(' ') },
  ),
);

/** A status, then a name that ends at the first wide gap. A colour code counts as a space. */
export const statusColumns = worstOf(
  SEVERITY,
  byRules(
    [[/^(?<status>PASSED|FAILED|SKIPPED|ERROR)\s+(?<name>.+?)(?:\s\s|$)/, ({ status = '' }) => status]],
    {
      prepare: (line) => withoutTerminalCodes(line.replace(COLOUR, ' ')).trim(),
    },
  ),
);

/** Reads `dune --verbose`. A test is a program that printed something, and it is judged by the words it printed. */
export const dunePrograms = worstOf(SEVERITY, function* (lines): Iterable<TestResult> {
  const programs = new Map<number, string>();
  let printing: string | undefined;
  for (const line of lines.map((each) => each.trim())) {
    const run = groupsIn(line, /^Running\[(?<id>\d+)\]:\s+\((?<command>.+)\)$/);
    const output = /^Output\[(\d+)\]:/.exec(line);
    if (run) programs.set(Number(run.id), programOf(run.command ?? '') || `run_${Number(run.id)}`);
    if (run || output) printing = output ? programs.get(Number(output[1])) : undefined;
    else if (printing && line) yield [printing, statusOfOutput(line)];
  }
});

function programOf(command: string): string {
  const last = wordsOf(textAfterLast(command, '&&')).join(' ');
  return textAfterLast(textBefore(last.replace(/^exec /, '').replace(/^\.\/ ?/, ''), ' '), '/');
}

function statusOfOutput(line: string): TestStatus {
  if (/FAIL|ERROR|EXCEPTION|CRASH|FATAL/i.test(line)) return 'FAILED';
  return /SKIP/i.test(line) ? 'SKIPPED' : 'PASSED';
}
