// Lists the single errors and failed tests in a tool's output, so that a run with a change can be compared with one without.
import { stripVTControlCharacters } from 'node:util';
import type { CommandOutcome } from '../../core/events.js';
import { someLines } from '../../protocol/wording.js';
import type { CommandStage } from '../verification.js';

/** Longer lines are data, and would make the patterns slow. */
const LINE_CHARACTERS = 1000;
const FINDINGS_LISTED = 20;
/** Exit codes from this one up come from the shell: not executable, not found, or a signal. */
const FIRST_SHELL_EXIT_CODE = 126;

/** Signs that a tool did not get through its work, so that its findings are not all there are. */
const INCOMPLETE = [
  /^\[\d+ bytes left out\]$/,
  /^(panic: |fatal error: |FATAL ERROR: |INTERNALERROR>|Oops! Something went wrong|error TS\d+)/,
  /^Node\.js v\d|Segmentation fault|internal compiler error|INTERNAL ERROR|\(signal: \d+/,
  /errors prevented further checking|Diagnostics not shown|: too many errors$/,
  /Unhandled (Errors?|Rejection)|Failed Suites \d|Test suite failed to run|^\s+exitCode: \d/,
  /^!+ (Interrupted|stopping after)|process didn't exit successfully/,
  /module lookup disabled by GOPROXY=off|missing go\.sum entry|^# Unhandled error between tests/,
];

const DIAGNOSTIC_FORMATS = [
  // tsc
  /^(?<file>\S.*?)\(\d+,\d+\): (?<message>error .*)/,
  // mypy, go, tsc --pretty, and the one-line formats of ruff, oxlint and cargo
  /^(?<file>\S.*?):\d+(:\d+)?(:| -) (?!note: )(?<message>.+)/,
  // GitHub annotations, which biome writes
  /^::(error|warning) .*?file=(?<file>[^,]+).*?::(?<message>.+)/,
  // eslint, under a line with the file's name
  /^\s+\d+:\d+\s+(?<message>(error|warning)\s.+)/,
  // rustc, ruff and oxlint, under a line with the message
  /^\s*(--> |[,╭][-─]\[)(?<file>.+?):\d+:\d+\]?$/,
];

const TEST_FORMATS = [
  // vitest
  /^ FAIL {2}(?<name>.+)/,
  // TAP, and the spec format of node --test
  /^\s*not ok \d+ (- )?(?<name>(?!.*# TODO).+)/,
  /^\s*✖ (?<name>.+) \([\d.]+ms\)$/,
  // pytest
  /^(FAILED|ERROR) (?<name>\S+\.py(::[^[\s]+(\[.*?\])?)?)( - .*)?$/,
  // bun
  /^\(fail\) (?<name>.+?)( \[[\d.]+m?s\])?$/,
  // cargo
  /^test (?<name>.+?)( \(line \d+\))? \.\.\. FAILED$/,
];

/**
 * What a failed command found, without line numbers, once for each time that it was found.
 * Returns `undefined` if it passed, crashed, or wrote no finding in a known format.
 */
export function findingsOf(
  stage: CommandStage,
  { output, exitCode, timedOut, limit }: Pick<CommandOutcome, 'output' | 'exitCode' | 'timedOut' | 'limit'>,
): string[] | undefined {
  if (exitCode === 0 || exitCode >= FIRST_SHELL_EXIT_CODE || timedOut || limit) return undefined;
  const lines = stripVTControlCharacters(output)
    .split('\n')
    .map((line) => line.slice(0, LINE_CHARACTERS).trimEnd());
  if (lines.some((line) => INCOMPLETE.some((sign) => sign.test(line)))) return undefined;
  const findings = stage === 'test' ? failingTests(lines) : diagnostics(lines);
  return findings?.length ? findings : undefined;
}

/** The findings of `after` that `before` lacks, or has fewer times. */
export function newFindings(before: string[], after: string[]): string[] {
  const counts = new Map<string, number>();
  for (const finding of before) counts.set(finding, (counts.get(finding) ?? 0) + 1);
  return after.filter((finding) => {
    const left = counts.get(finding) ?? 0;
    counts.set(finding, left - 1);
    return left <= 0;
  });
}

export function listNewFindings(findings: string[]): string {
  return [
    'New with this change (the other findings were there before):',
    ...someLines(findings, FINDINGS_LISTED).map((finding) => `  ${finding}`),
  ].join('\n');
}

function diagnostics(lines: string[]): string[] | undefined {
  const findings: string[] = [];
  let heading = '';
  for (const [index, line] of lines.entries()) {
    if (line.startsWith('Traceback (most recent call last)')) return undefined;
    const found = firstMatch(DIAGNOSTIC_FORMATS, line);
    if (found) {
      const message = (found.message ?? lines[index - 1] ?? '')
        .replace(/\bline \d+/g, 'line N')
        .replace(/(\.\w+):\d+(:\d+)?/g, '$1')
        .replace(/\s+/g, ' ');
      findings.push(`${found.file ?? heading}: ${message.trim()}`);
    } else if (/^\S/.test(line)) heading = line;
  }
  return findings;
}

function failingTests(lines: string[]): string[] | undefined {
  const findings: string[] = [];
  let jestFile = '';
  let goTests: string[] = [];
  for (const line of lines) {
    // In large runs only, Jest repeats every failure below this line.
    if (line === 'Summary of all failing tests') break;
    jestFile = /^FAIL (.+?)( \([\d.]+ m?s\))?$/.exec(line)?.[1] ?? jestFile;
    const jestTest = /^ {2}● (?!Console$)(.+)/.exec(line)?.[1];
    const goTest = /^\s*--- FAIL: (\S+)/.exec(line)?.[1];
    const goPackage = /^FAIL\t(\S+)/.exec(line)?.[1];
    if (jestTest) findings.push(`${jestFile} › ${jestTest}`);
    else if (goTest) goTests.push(goTest);
    else if (goPackage) {
      // A package that fails with no failed test did not build, or a test ended the process.
      if (goTests.length === 0) return undefined;
      for (const name of goTests) findings.push(`${goPackage} ${name}`);
      goTests = [];
    } else {
      const name = firstMatch(TEST_FORMATS, line)?.name;
      if (name) findings.push(name);
    }
  }
  return findings;
}

function firstMatch(formats: RegExp[], line: string): Record<string, string | undefined> | undefined {
  return formats.find((format) => format.test(line))?.exec(line)?.groups;
}
