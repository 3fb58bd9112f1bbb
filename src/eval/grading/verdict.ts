// Decides from a test log whether an instance is resolved, by the rules of the official SWE-bench grader.
import type { Instance } from '../instance.js';
import {
  END_MARKER,
  EXIT_CODE_MARKER,
  FAULT_MARKERS,
  RESET_FAILED_MARKER,
  START_MARKER,
  TEST_PATCH_FAILED_MARKER,
} from './eval-script.js';
import { isFailure } from './parsers/log-parser.js';
import { markerSuspicions, patchSuspicions, resultSuspicions } from './suspicions.js';
import { testResultsIn, type TestsStatus, testsStatusOf } from './test-results.js';
import { logParserOf } from './test-spec.js';

/** The value under the instance's id in `report.json`. */
export interface OfficialReport {
  patch_is_None: boolean;
  patch_exists: boolean;
  /** Despite its name, whether the log was valid. */
  patch_successfully_applied: boolean;
  resolved: boolean;
  infra_failure: boolean;
  infra_failure_reason?: string;
  tests_status?: TestsStatus;
}

export interface LogGrade {
  report: OfficialReport;
  /** Sentences for a person to check. They hold untrusted text, and never change the verdict. */
  suspicions: string[];
  /** Only where the instance is not resolved. */
  failureReason?: FailureReason;
  /** Why the tests could not run to their end. The instance is then an error, and gets no `report.json`. */
  error?: string;
}

export interface FailureReason {
  /** Such as `out_of_memory`. */
  reason: string;
  /** `ambiguous` where a bad patch could cause it just as well as a broken environment. */
  kind: 'infrastructure' | 'ambiguous';
}

const EXIT_CODE_LINE = new RegExp(`${EXIT_CODE_MARKER}:\\s*(-?\\d+)`, 'g');

/** Test runners' summary lines with a count above zero. They tell "no failures" from "never ran". */
const SUITE_RAN = [
  /Executed [1-9]\d* of \d/,
  /TOTAL: [1-9]\d* (?:SUCCESS|FAILED)/,
  /[1-9]0* (?:passing|specs?, \d+ failure)/,
  /Tests:\s+[1-9]/,
  /Test Suites:\s+(?:\d+ \w+, )*[1-9]\d* total/,
  /^# tests [1-9]|': ok$/m,
];

/** The official grader's patterns, in its order. The first that matches gives the reason. */
const FAILURE_PATTERNS: [reason: string, kind: FailureReason['kind'], pattern: RegExp][] = [
  ['browser_launch_failed', 'infrastructure', /Failed to (?:launch|connect to the bus)/],
  ['display_unavailable', 'infrastructure', /(?:cannot open|unable to open X) display|Missing X server/],
  ['out_of_memory', 'infrastructure', /^Killed$|OutOfMemoryError|Cannot allocate memory/m],
  [
    'container_unavailable',
    'infrastructure',
    /Cannot connect to the Docker daemon|Error response from daemon/,
  ],
  ['network_unreachable', 'infrastructure', /Temporary failure in name resolution|Could not resolve host/],
  ['missing_module', 'ambiguous', /ModuleNotFoundError|MODULE_NOT_FOUND|Cannot find module/],
  ['no_tests_collected', 'ambiguous', /collected 0 items|no tests ran/],
  ['tests_timed_out', 'ambiguous', /Timeout error: \d+ seconds exceeded/],
];

/** `patch` is only searched for suspicious changes, and may be unknown. */
export function gradeLog(instance: Instance, log: string, patch: string | undefined): LogGrade {
  const results = testResultsIn(log, logParserOf(instance), instance);
  const statuses = new Map(results);
  const exitCodes = Array.from(log.matchAll(EXIT_CODE_LINE), ([, code]) => Number(code));
  const [exitCode = 0] = exitCodes;

  const error = errorIn(log);
  const isComplete =
    !error &&
    log.includes(START_MARKER) &&
    log.includes(END_MARKER) &&
    !FAULT_MARKERS.some((marker) => log.includes(marker));
  const hasRun = statuses.size > 0 || SUITE_RAN.some((summary) => summary.test(log));
  const isContradicted = exitCode !== 0 && statuses.size > 0 && ![...statuses.values()].some(isFailure);
  const tests = isComplete && hasRun && !isContradicted ? testsStatusOf(instance, statuses) : undefined;

  const resolved = tests?.FAIL_TO_PASS.failure.length === 0 && tests.PASS_TO_PASS.failure.length === 0;
  const failureReason = resolved ? undefined : failureReasonOf(log);
  const report: OfficialReport = {
    patch_is_None: false,
    patch_exists: true,
    patch_successfully_applied: tests !== undefined,
    resolved,
    infra_failure: !tests && failureReason?.kind === 'infrastructure',
    ...(tests ? { tests_status: tests } : failureReason && { infra_failure_reason: failureReason.reason }),
  };
  const suspicions = [
    ...(isComplete && isContradicted
      ? [`The tests ended with exit code ${exitCode}, but the log shows no failure`]
      : []),
    ...(tests ? [...resultSuspicions(instance, results), ...markerSuspicions(log, exitCodes)] : []),
    ...patchSuspicions(instance, patch ?? ''),
  ];
  return { report, suspicions, ...(failureReason && { failureReason }), ...(error && { error }) };
}

/** Only the end of the log is searched, so a patch cannot turn its failure into an error by printing these words. */
export function errorIn(log: string): string | undefined {
  const ending = log.slice(-300).trimEnd();
  if (/Timeout error: \d+ seconds exceeded\.$/.test(ending)) return 'The tests timed out';
  if (log.includes(START_MARKER) && log.includes(END_MARKER)) return undefined;
  if (ending.includes(TEST_PATCH_FAILED_MARKER)) return 'The test patch does not apply';
  return ending.includes(RESET_FAILED_MARKER) ? 'The test files could not be restored' : undefined;
}

/** Guesses from a log why an instance was not resolved. It never changes a verdict. */
export function failureReasonOf(log: string): FailureReason | undefined {
  const found = FAILURE_PATTERNS.find(([, , pattern]) => pattern.test(log));
  return found && { reason: found[0], kind: found[1] };
}
