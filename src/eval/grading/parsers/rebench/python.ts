// SWE-rebench's readings of pytest and SymPy, where they differ from SWE-bench's.
import { lineParser, STATUSES, textBefore, wordsOf, type LogParser, type TestStatus } from '../log-parser.js';
import { without, type Groups } from '../patterns.js';
import { plainPytestLine } from '../pytest.js';
import { byRules, linesBefore } from '../shapes.js';
import { sympy } from '../sympy.js';

/** The second version does not know expected failures. */
export const V2_STATUSES = STATUSES.filter((status) => status !== 'XFAIL');

export function withoutXfail(parser: LogParser): LogParser {
  return (lines) => parser(lines.filter((line) => !line.startsWith('XFAIL')));
}

/** As `parse_log_pytest_v2` was before SWE-bench 5: a line gives just its first two words. */
export function pytestFirstWords(statuses: readonly TestStatus[]): LogParser {
  return lineParser((coloured) => {
    const line = plainPytestLine(coloured);
    const [first, second] = wordsOf(line.startsWith('FAILED') ? line.replaceAll(' - ', ' ') : line);
    if (!first || !second) return undefined;
    if (statuses.some((status) => line.startsWith(status))) return [second, first];
    return statuses.some((status) => line.endsWith(status)) ? [first, second] : undefined;
  });
}

const asPrinted = ({ status = '' }: Groups): TestStatus => status;
const BEFORE_DURATION = { name: ({ name = '' }: Groups) => textBefore(name, ' in ').trim() };

/** Lines that end with a duration, with or without pytest-xdist. */
export const pytestTimed = byRules(
  [
    [
      /^\[gw\d+\]\s+\[[^\]]*\]\s+(?<status>PASSED|FAILED|SKIPPED|ERROR)\s+(?<name>.*)/,
      asPrinted,
      BEFORE_DURATION,
    ],
    [/^(?<name>.+?)\s+(?<status>PASSED|FAILED|SKIPPED|ERROR)\s+\[[^\]]*\]\s+in\s+\d+(?:\.\d+)?s$/, asPrinted],
    [/^(?<status>PASSED|FAILED|SKIPPED|ERROR)\s+(?<name>.*)/, asPrinted, BEFORE_DURATION],
  ],
  { prepare: (line) => plainPytestLine(line).trim() },
);

const verboseLines = byRules(
  [
    [/^(?<name>.*?)\s+PASSED/, 'PASSED', { ifNew: true }],
    [/^(?<name>.*?)\s+FAILED/, 'FAILED'],
    [/^(?<name>.*?)\s+SKIPPED/, 'SKIPPED'],
    [/^(?<name>.*?)\s+ERROR/, 'ERROR'],
  ],
  { tidy: (name) => name.split('::').at(-1) },
);
const failureHeadings = byRules([[/^_{27} (?<name>.*) _{27}$/, 'FAILED']]);
const FAILURES_BANNER = `${'='.repeat(35)} FAILURES ${'='.repeat(35)}`;

/** Reads `pytest -v`, and keeps only the last part of each node id. */
export const pytestShortNames: LogParser = (lines) => {
  const listing = linesBefore(lines, (line) => line.trimStart().startsWith(FAILURES_BANNER));
  return [...verboseLines(listing), ...failureHeadings(lines.slice(listing.length))];
};

/** Also reads each file's last test, whose line ends with the verdict on the file. */
export const sympyWithLastTests: LogParser = (lines) =>
  sympy(lines.map((line) => (/^\s*test_/.test(line) ? without(line, /\[(?:OK|FAIL)\]\s*$/) : line)));
