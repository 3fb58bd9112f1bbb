// Reads the tests' results from a log, and compares them with the tests that an instance lists.
import { UsageError } from '../../core/errors.js';
import type { Instance } from '../instance.js';
import { END_MARKER, START_MARKER } from './eval-script.js';
import {
  isFailure,
  isPass,
  linesOf,
  type TestResult,
  type TestStatus,
  textBefore,
} from './parsers/log-parser.js';
import { findLogParser, type ParsedTask, PARSER_ALIASES } from './parsers/registry.js';

export interface TestLists {
  success: string[];
  failure: string[];
}

export type TestsStatus = Record<
  'FAIL_TO_PASS' | 'PASS_TO_PASS' | 'FAIL_TO_FAIL' | 'PASS_TO_FAIL',
  TestLists
>;

type Statuses = ReadonlyMap<string, TestStatus>;

/** The status of each test between the markers, or in the whole log if none is found there. */
export function parseTestLog(log: string, parserName: string, task?: ParsedTask): Map<string, TestStatus> {
  return new Map(testResultsIn(log, parserName, task));
}

/** As `parseTestLog`, but a test that is reported twice is listed twice. */
export function testResultsIn(log: string, parserName: string, task?: ParsedTask): TestResult[] {
  const parser = findLogParser(parserName, task);
  if (!parser) {
    throw new UsageError(`There is no log parser "${parserName}". Use one of: ${PARSER_ALIASES.join(', ')}.`);
  }
  const marked = textBefore(log.split(START_MARKER, 2)[1] ?? '', END_MARKER);
  const results = [...parser(linesOf(marked))];
  return results.length > 0 ? results : [...parser(linesOf(log))];
}

/** Sorts the tests that an instance expects into successes and failures. */
export function testsStatusOf(
  { failToPass, passToPass, evalType }: Instance,
  statuses: Statuses,
): TestsStatus {
  const sort = (names: string[], ifSkipped: keyof TestLists): TestLists => {
    const lists: TestLists = { success: [], failure: [] };
    for (const name of names) {
      if (evalType === 'fail_only') {
        lists[statuses.get(name) === 'FAILED' ? 'failure' : 'success'].push(name);
        continue;
      }
      // A garbled status, such as `ERROR:`, puts a test in neither list.
      const status = statusOf(name, statuses);
      if (isPass(status)) lists.success.push(name);
      else if (status === 'SKIPPED') lists[ifSkipped].push(name);
      else if (status === undefined || isFailure(status)) lists.failure.push(name);
    }
    return lists;
  };
  return {
    FAIL_TO_PASS: sort(failToPass, 'failure'),
    PASS_TO_PASS: sort(passToPass, 'success'),
    FAIL_TO_FAIL: { success: [], failure: [] },
    PASS_TO_FAIL: { success: [], failure: [] },
  };
}

/** A data set may cut a name inside its `[parameters]`. It then stands for all tests with that prefix, if they agree. */
export function statusOf(name: string, statuses: Statuses): TestStatus | undefined {
  if (statuses.has(name) || name.split('[').length <= name.split(']').length) return statuses.get(name);
  let first: TestStatus | undefined;
  for (const [candidate, status] of statuses) {
    if (!candidate.startsWith(name)) continue;
    first ??= status;
    if (isPass(status) !== isPass(first)) return undefined;
  }
  return first;
}
