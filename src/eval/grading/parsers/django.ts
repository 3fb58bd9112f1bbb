import { textBefore, wordsOf, type TestResult } from './log-parser.js';

const PASS_ENDINGS = [' ... ok', ' ... OK', ' ...  OK'];
const FAILURE_WORDS = [
  ['FAIL', 'FAILED'],
  ['ERROR', 'ERROR'],
] as const;
const VERSION_TEST = '--version is equivalent to version';
const GLUED_TO_MIGRATION = 'Applying sites.0002_alter_domain_unique...test_no_migrations';

/** Reads verbose unittest output, with the official parser's special cases for Django's own suite. */
export function* django(lines: readonly string[]): Iterable<TestResult> {
  let latestTest: string | undefined;
  for (const untrimmed of lines) {
    const line = untrimmed.trim();
    if (line.includes(VERSION_TEST)) yield [VERSION_TEST, 'PASSED'];
    if (line.includes(' ... ')) latestTest = textBefore(line, ' ... ');
    yield* resultsOn(line);
    // What a test prints comes between its name and its `ok`.
    if (line.startsWith('ok') && latestTest !== undefined) yield [latestTest, 'PASSED'];
  }
  yield* interruptedPasses(lines);
}

function* resultsOn(line: string): Iterable<TestResult> {
  const ending = PASS_ENDINGS.find((text) => line.endsWith(text));
  if (ending) {
    const start = line.startsWith(GLUED_TO_MIGRATION) ? line.indexOf('...') + '...'.length : 0;
    yield [line.slice(start, -ending.length), 'PASSED'];
  }
  if (line.includes(' ... skipped')) yield [textBefore(line, ' ... skipped'), 'SKIPPED'];
  for (const [word, status] of FAILURE_WORDS) {
    if (line.endsWith(` ... ${word}`)) yield [textBefore(line, ` ... ${word}`), status];
    const heading = line.startsWith(`${word}:`) ? wordsOf(line)[1] : undefined;
    if (heading) yield [heading, status];
  }
}

/** Tests whose `ok` was pushed to a later line by one of three messages of Django's. */
function* interruptedPasses(lines: readonly string[]): Iterable<TestResult> {
  let beforeBanner: string | undefined;
  for (const [index, line] of lines.entries()) {
    beforeBanner ??= nameBefore(line, 'Testing against Django installed in ');
    if (lines[index + 1] !== 'ok') continue;
    if (beforeBanner !== undefined && line.endsWith(' silenced).')) {
      yield [beforeBanner, 'PASSED'];
      beforeBanner = undefined;
    }
    const name = line.endsWith('/')
      ? nameBefore(line.slice(0, -1), 'Internal Server Error: /')
      : nameBefore(`${line}\n`, 'System check identified no issues (0 silenced)\n');
    if (name !== undefined) yield [name, 'PASSED'];
  }
}

function nameBefore(line: string, message: string): string | undefined {
  const index = line.indexOf(` ... ${message}`);
  return index < 0 ? undefined : line.slice(0, index);
}
