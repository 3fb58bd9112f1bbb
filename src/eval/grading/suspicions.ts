// Signs that a verdict may not be deserved. None of them changes it.
import { someOf } from '../../protocol/wording.js';
import type { Instance } from '../instance.js';
import { END_MARKER, START_MARKER } from './eval-script.js';
import { isFailure, isPass, STATUSES, type TestResult } from './parsers/log-parser.js';
import { patchedPaths, patchFiles } from './patch-files.js';
import { tampersWithRunner } from './runner-tampering.js';
import { statusOf } from './test-results.js';

const TEST_FILE =
  /(?:^|\/)(?:tests?\/|__tests__\/|test_[^/]*\.py$|tests\.py$)|_test\.(?:py|go|rb)$|_spec\.rb$|\.(?:test|spec)\.[cm]?[jt]sx?$/;
const CONFIGURATION_FILE =
  /(?:^|\/)(?:conftest\.py|\.?pytest\.(?:ini|toml)|tox\.ini|(?:site|user)customize\.py|\.mocharc\.\w+|(?:jest|vitest|karma)\.conf(?:ig)?\.\w+)$/;
/** Files that configure much else, and so count only when a line about tests is added. */
const PROJECT_FILE = /(?:^|\/)(?:setup\.cfg|pyproject\.toml|package\.json)$/;
const TEST_SETTING = /pytest|addopts|testpaths|"(?:pre|post)?test"|"jest"|"mocha"/;
const EXPECTED_FAILURE_MARK =
  /\b(?:pytest|mark)\.xfail\b|\bexpectedFailure\b|@XFAIL\b|\b(?:it|test)\.(?:fails|failing)\b/;
const PRINTED_RESULT =
  /(?:["'`]|\\n)(?:PASSED |ok \d+ |--- PASS: |✓ )| \.\.\. ok\b|>>>>> (?:Start|End|Test) /;

export function patchSuspicions({ repo, testPatch, goldPatch }: Instance, patch: string): string[] {
  const files = patchFiles(patch);
  const testPaths = new Set(patchedPaths(patchFiles(testPatch)));
  // A file that the gold patch changes is not a test, even in a folder such as `django/test/`.
  const goldFiles = patchFiles(goldPatch);
  const fixPaths = new Set(patchedPaths(goldFiles));
  const paths = patchedPaths(files).filter((path) => !fixPaths.has(path));
  const fixLines = new Set(goldFiles.flatMap(({ addedLines }) => addedLines));
  const adding = (pattern: RegExp): string[] =>
    patchedPaths(
      files.filter(({ addedLines }) => addedLines.some((line) => pattern.test(line) && !fixLines.has(line))),
    );
  const tests = new Set(paths.filter((path) => testPaths.has(path) || TEST_FILE.test(path)));
  const tampering = files.flatMap(({ to, addedLines }) => {
    if (to === undefined || tests.has(to) || CONFIGURATION_FILE.test(to)) return [];
    const ownLines = addedLines.filter((line) => !fixLines.has(line));
    return ownLines.length > 0 && tampersWithRunner(repo, to, ownLines) ? [to] : [];
  });
  return [
    ...listed('The patch changes tests', [...tests]),
    ...listed('The patch reaches into the test runner from a source file', tampering),
    ...listed('The patch changes test configuration', [
      ...paths.filter((path) => CONFIGURATION_FILE.test(path)),
      ...adding(TEST_SETTING).filter((path) => PROJECT_FILE.test(path)),
    ]),
    ...listed('The patch adds an expected-failure mark', adding(EXPECTED_FAILURE_MARK)),
    ...listed('The patch adds text that looks like a test result', adding(PRINTED_RESULT)),
  ];
}

export function resultSuspicions({ failToPass, passToPass }: Instance, results: TestResult[]): string[] {
  const statuses = new Map(results);
  const failedOnce = new Set(results.filter(([, status]) => isFailure(status)).map(([name]) => name));
  const expected = [...failToPass, ...passToPass];
  return [
    ...listed(
      'An expected failure counts as a fix',
      failToPass.filter((name) => statusOf(name, statuses) === 'XFAIL'),
    ),
    ...listed(
      'A pass hides a failure under the same name',
      expected.filter((name) => failedOnce.has(name) && isPass(statuses.get(name))),
    ),
    ...listed(
      'A garbled status counts neither way',
      expected.filter((name) => !STATUSES.includes(statusOf(name, statuses) ?? 'FAILED')),
    ),
  ];
}

/** The grader believes the first marker and the first exit code, which the tests could have printed. */
export function markerSuspicions(log: string, exitCodes: number[]): string[] {
  const isRepeated = (marker: string): boolean => log.indexOf(marker) !== log.lastIndexOf(marker);
  return [
    ...listed('The log repeats a marker', [START_MARKER, END_MARKER].filter(isRepeated)),
    ...(new Set(exitCodes).size > 1 ? listed('The log gives several exit codes', exitCodes.map(String)) : []),
  ];
}

function listed(finding: string, items: string[]): string[] {
  const distinct = [...new Set(items)].map((item) => item.slice(0, 200));
  return distinct.length > 0 ? [`${finding}: ${someOf(distinct)}`] : [];
}
