// Maven, Gradle, Leiningen and Scala's test runners, as SWE-rebench V2 reads them.
import { mavenEventsOn } from '../java.js';
import { textBefore, wordsOf, type TestResult, type TestStatus } from '../log-parser.js';
import { COLOUR, groupsIn, without, type Groups } from '../patterns.js';
import { byRules, IF_NEW, IGNORED, SUITE } from '../shapes.js';
import { looseTestCases } from './junit-reports.js';

const COUNTS =
  /Tests run:\s*(?<run>\d+),\s*Failures:\s*(?<failures>\d+),\s*Errors:\s*(?<errors>\d+),\s*Skipped:\s*(?<skipped>\d+)/;

/** Each build's result goes to the latest `-Dtest`. Data sets expect the placeholder where there is none. */
export function* mavenBuilds(lines: readonly string[]): Iterable<TestResult> {
  let latest = '---NO TEST NAME FOUND YET---';
  for (const { test, status } of lines.map(mavenEventsOn)) {
    latest = test ?? latest;
    if (status) yield [latest, status];
  }
}

/** Reads old versions of Surefire, whose lines have no `[INFO]`. A test is a class. */
export function* surefireClasses(lines: readonly string[]): Iterable<TestResult> {
  let running: string | undefined;
  for (const line of lines.map((each) => each.trim())) {
    running = groupsIn(line, /^Running\s+(?<name>.+)/)?.name ?? running;
    const counts = line.startsWith('Tests run: ') && groupsIn(line, COUNTS);
    if (!counts || !running) continue;
    yield [running, statusOfClass(counts)];
    running = undefined;
  }
}

/** Classes and failed methods from Surefire, then whatever XML reports and build results add. */
export function surefire(lines: readonly string[]): Iterable<TestResult> {
  const results = new Map<string, TestStatus>();
  const addIfNew = ([name, status]: TestResult): unknown => results.has(name) || results.set(name, status);
  const started: TestResult[] = [];
  let running: string | undefined;
  for (const line of lines.map((each) => each.trim())) {
    const start = groupsIn(line, /^(?:\[INFO\]\s+)?Running\s+(?<name>[A-Za-z\d_$.]+)$/)?.name;
    const failure = groupsIn(line, /^\[ERROR\]\s+(?<owner>[A-Za-z\d_$.]+)\.(?<method>[A-Za-z\d_$.]+?)\b/);
    const counts = groupsIn(line, COUNTS);
    if (start) {
      running = start;
      started.push([start, 'PASSED']);
    } else if (failure?.owner) {
      const hasThrown = line.includes('Exception') && !line.includes('AssertionError');
      results.set(`${failure.owner}.${failure.method}`, hasThrown ? 'ERROR' : 'FAILED');
      addIfNew([failure.owner, 'FAILED']);
    } else if (counts) {
      const name = groupsIn(line, /^.* in \s*(?<name>.*?)[.:;]*$/)?.name ?? running;
      if (name) addIfNew([name, statusOfClass(counts)]);
      running = undefined;
    }
  }
  [...new Map(looseTestCases(lines)), ...new Map(mavenBuilds(lines))].forEach(addIfNew);
  return results.size > 0 ? results : started;
}

function statusOfClass({ failures, errors, skipped }: Groups): TestStatus {
  if (Number(failures) + Number(errors) > 0) return 'FAILED';
  return Number(skipped) > 0 ? 'SKIPPED' : 'PASSED';
}

/** A test is a module in the reactor's summary. The first line of counts stands for the whole suite. */
export const mavenModules = byRules([
  [
    /^\[INFO\]\s+(?<name>.+?)\s+\.{2,}\s+(?<mark>SUCCESS|FAILURE|SKIPPED)(?:[\s[]|$)/,
    { SUCCESS: 'PASSED', FAILURE: 'FAILED', SKIPPED: 'SKIPPED' },
  ],
  [COUNTS, statusOfSuite, { name: () => '__suite__', ifNew: true }],
]);

function statusOfSuite({ run, failures, errors, skipped }: Groups): TestStatus {
  if (Number(failures) > 0) return 'FAILED';
  if (Number(errors) > 0) return 'ERROR';
  return Number(skipped) === Number(run) ? 'SKIPPED' : 'PASSED';
}

export const gradleTimed = byRules([
  [
    /^(?<name>[^>].+?)\s+(?<mark>PASSED|FAILED)(?:\s+\(\d+(?:\.\d+)?s\))?$/,
    { PASSED: 'PASSED', FAILED: 'FAILED' },
  ],
]);

/** A test is a namespace, which has passed unless a failure follows its line. */
export function* leiningen(lines: readonly string[]): Iterable<TestResult> {
  const seen = new Set<string>();
  let latest: string | undefined;
  for (const line of lines.map((each) => each.trim())) {
    if (latest && line.startsWith('FAIL in')) yield [latest, 'FAILED'];
    if (latest && line.startsWith('ERROR in')) yield [latest, 'ERROR'];
    if (!line.startsWith('lein test ')) continue;
    const words = wordsOf(line).slice(2);
    const namespaces = words[0] === ':only' ? [textBefore(words.slice(1).join(' '), '/').trim()] : words;
    for (latest of namespaces) {
      if (latest && !seen.has(latest)) yield [latest, 'PASSED'];
      seen.add(latest);
    }
  }
}

/** ScalaTest under sbt, with durations. */
export const scalaTestTimed = byRules([
  [/^\[info\]\s+-\s+(?<name>.*?)\s+\*{3}\s+FAILED\s+\*{3}\s+\([^)]+\)$/, 'FAILED'],
  [/^\[info\]\s+-\s+(?<name>.*?)\s+!!!\s+CANCELED\s+!!!\s+\([^)]+\)$/, 'SKIPPED'],
  [/^\[info\]\s+-\s+(?<name>.*?)\s+!!!\s+IGNORED\s+!!!/, 'SKIPPED'],
  [/^\[info\]\s+-\s+(?<name>.*?)\s+\([^)]+\)$/, 'PASSED', IF_NEW],
]);

/** A colour code may have lost its escape character. */
const ANY_COLOUR = new RegExp(String.raw`${COLOUR.source}|\[\d\d?m`, 'g');

/** MUnit, and others that put a mark before a title and a duration after it. */
export const scalaMarks = byRules(
  [[/^\s*(?<mark>[+x])\s+(?<name>.*?)\s+[\d.]+[mμn]?s\s*$/, { '+': 'PASSED', x: 'FAILED' }]],
  { prepare: (line) => line.trim().replace(ANY_COLOUR, '') },
);

const SCALA_VERDICTS: Record<string, TestStatus> = {
  ABORTED: 'ERROR',
  IGNORED: 'SKIPPED',
  CANCELED: 'SKIPPED',
  CANCELLED: 'SKIPPED',
  PENDING: 'SKIPPED',
};

function scalaTestName({ suite, name = '' }: Groups): string {
  return (suite ? `${suite}: ` : '') + without(name.trim(), /\s*\(\d+\s+\w+\)$/);
}

/** ScalaTest under sbt. Any other line of `[info]` names the suite, except for sbt's own messages. */
export const scalaTestSuites = byRules([
  [
    /^\[info\] -\s+(?<name>.*?)\s+\*{3}\s+(?<verdict>[A-Z]+)\s+\*{3}$/,
    ({ verdict = '' }) => SCALA_VERDICTS[verdict] ?? verdict,
    { name: scalaTestName },
  ],
  [/^\[info\] -\s+(?<name>.*)/, 'PASSED', { name: scalaTestName, ifNew: true }],
  [/Run completed|Total number|Suites:|Tests:|All tests|compiling|loading|welcome to|set current/, IGNORED],
  [/^\[info\]\s+(?<name>[^\s-].*)/, SUITE],
  [/^\[info\]\s{2,}(?<name>-.*)/, SUITE],
]);
