import type { TestResult, TestStatus } from './log-parser.js';
import { groupsIn } from './patterns.js';
import { byRules, PASS_FAIL } from './shapes.js';

/** What a line says of the test that a traced Maven command selects, and of how a build ended. */
export function mavenEventsOn(line: string): { test?: string; status?: TestStatus } {
  const outcome = /BUILD (SUCCESS|FAILURE)$/.exec(line.trimEnd())?.[1];
  return {
    test: groupsIn(line, /^.*-Dtest=(?<name>\S+)/)?.name,
    status: outcome && (outcome === 'SUCCESS' ? 'PASSED' : 'FAILED'),
  };
}

/** Maven names no passing test, so each has a build of its own. A command's trace may come after its build's output. */
export function maven(lines: readonly string[]): TestResult[] {
  const tests: string[] = [];
  const inTurn: TestStatus[] = [];
  const early: TestStatus[] = [];
  for (const { test, status } of lines.map(mavenEventsOn)) {
    if (test) tests.push(test);
    if (status) (inTurn.length < tests.length ? inTurn : early).push(status);
  }
  return [...inTurn, ...early].slice(0, tests.length).map((status, index) => [tests[index]!, status]);
}

/** The output of Lombok's own formatter for Ant's `junit` task. */
export const ant = byRules([
  [/^\[junit\]\s+\[(?<mark>PASS|FAIL|ERR)\]\s+(?<name>.*)/, { ...PASS_FAIL, ERR: 'FAILED' }],
]);

/** Other output can push a status to a later line than its test's name. Lines such as `> Task :test FAILED` name no test. */
export function* gradle(lines: readonly string[]): Iterable<TestResult> {
  let waiting: string | undefined;
  for (const untrimmed of lines) {
    const line = untrimmed.trim();
    const { name = waiting, status } =
      groupsIn(line, /^(?<name>[^>].+)\s(?<status>PASSED|FAILED)$/) ??
      groupsIn(line, /^(?<name>[^>]\S*\s+>\s+\S+)$/) ??
      groupsIn(line, /^(?<status>PASSED|FAILED)$/) ??
      {};
    if (name && status) yield [name, status];
    waiting = status ? undefined : name;
  }
}
