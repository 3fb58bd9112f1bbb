// The bash script that puts an instance's tests in place and runs them.
import { shellQuote } from '../../protocol/command.js';
import { patchFiles } from './patch-files.js';

/** Lines by which an evaluation script tells the grader what happened. */
export const START_MARKER = '>>>>> Start Test Output';
export const END_MARKER = '>>>>> End Test Output';
export const EXIT_CODE_MARKER = '>>>>> Test Exit Code';

/** The line of the grading log after which a patch's own code can run. */
export const APPLIED_MARKER = '>>>>> Applied Patch';

/** A log that holds one of these is invalid. */
export const FAULT_MARKERS = [
  '>>>>> Patch Apply Failed',
  '>>>>> Reset Failed',
  '>>>>> Tests Errored',
  '>>>>> Tests Timed Out',
];

/** Each begins with an official fault marker, so that the official grader rejects the log too. */
export const RESET_FAILED_MARKER = '>>>>> Reset Failed: the test files could not be restored';
export const TEST_PATCH_FAILED_MARKER = '>>>>> Tests Errored: the test patch does not apply';

const SAVE_EXIT_CODE = 'SWEBENCH_TEST_EXIT_CODE=$?';
const PRINT_EXIT_CODE = `echo "${EXIT_CODE_MARKER}: $SWEBENCH_TEST_EXIT_CODE"`;

interface ScriptParts {
  /** Runs in /testbed, before the test files are put in place. */
  prepare: string[];
  /** The commit that holds the test files as the test patch expects them. */
  commit: string;
  testPatch: string;
  testCommand: string;
}

/** A bash script whose output, with stderr merged in, the official grader can read. */
export function writeEvalScript({ prepare, commit, testPatch, testCommand }: ScriptParts): string {
  return [
    '#!/bin/bash',
    'set -uxo pipefail',
    'cd /testbed || exit 1',
    'git config --global --add safe.directory /testbed',
    ...prepare,
    ...resetTestFiles(testPatch, commit),
    ...applyTestPatch(testPatch),
    `: '${START_MARKER}'`,
    testCommand,
    SAVE_EXIT_CODE,
    `: '${END_MARKER}'`,
    PRINT_EXIT_CODE,
    '',
  ].join('\n');
}

/**
 * Makes a record's own script print the tests' exit code, as the official harness does before it runs one.
 * A record's script also goes on when the test patch does not apply, so a prediction could plant its own file
 * in a new test's place. Here the test files are reset first, and a failure stops the script.
 */
export function completeEvalScript(script: string, testPatch: string, commit: string): string {
  const lines = script.split('\n');
  const end = lines.findLastIndex((line) => line.includes(END_MARKER));
  if (end >= 0 && !script.includes(EXIT_CODE_MARKER)) {
    lines.splice(end + 1, 0, PRINT_EXIT_CODE);
    lines.splice(end, 0, SAVE_EXIT_CODE);
  }
  const apply = lines.findIndex((line) => /^git apply (?:-v|--verbose) - <<'\w+'$/.test(line));
  if (apply >= 0 && testPatch.trim()) {
    const checked = orStop(lines[apply] ?? '', TEST_PATCH_FAILED_MARKER);
    lines.splice(apply, 1, ...resetTestFiles(testPatch, commit), checked);
  }
  return lines.join('\n');
}

/** Touches only the files of the test patch: a checkout without paths would undo the prediction. */
function resetTestFiles(testPatch: string, commit: string): string[] {
  const files = patchFiles(testPatch);
  const existing = new Set(files.flatMap(({ from }) => from ?? []));
  const created = files.flatMap(({ to }) => (to === undefined || existing.has(to) ? [] : [to]));
  const steps: [string, string[]][] = [
    [`git --literal-pathspecs checkout ${shellQuote(commit)}`, [...existing]],
    ['rm -rf', created.filter(isInsideTree)],
  ];
  return steps
    .filter(([, paths]) => paths.length > 0)
    .map(([command, paths]) =>
      orStop(`${command} -- ${paths.map(shellQuote).join(' ')}`, RESET_FAILED_MARKER),
    );
}

/** Git refuses to apply a patch to a path outside the tree, so such a path is never deleted. */
export function isInsideTree(path: string): boolean {
  return path.split('/').every((segment) => !['', '.', '..', '.git'].includes(segment));
}

function applyTestPatch(testPatch: string): string[] {
  if (!testPatch.trim()) return [];
  return hereDocument('git apply -v -', testPatch, TEST_PATCH_FAILED_MARKER);
}

/** The lines that give `text` to the command as its input. With a `marker`, a failure prints it and stops the script. */
export function hereDocument(command: string, text: string, marker?: string): string[] {
  let delimiter = 'END_OF_INPUT';
  while (text.includes(delimiter)) delimiter += '_';
  const first = `${command} <<'${delimiter}'`;
  return [marker === undefined ? first : orStop(first, marker), text.replace(/\n$/, ''), delimiter];
}

export function orStop(command: string, marker: string): string {
  return `${command} || { echo '${marker}'; exit 1; }`;
}
