import { isUtf8 } from 'node:buffer';
import { readFileSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { UsageError } from '../core/errors.js';
import { printable, printableLine } from '../core/text.js';
import { shellQuote } from '../protocol/command.js';
import { isTestFile } from '../verify/checks/project.js';
import { hostGit } from '../workspace/host-git.js';
import { parseTestLog } from './grading/test-results.js';
import { logParserOf } from './grading/test-spec.js';
import type { Instance } from './instance.js';
import type { Testbeds, TestOptions } from './testbed/tasks.js';

const TEST_DATA = /(^|\/)(conftest\.py$|tests\.py$|testdata\/|__snapshots__\/|__mocks__\/)/;
const SHOWN_CHARACTERS = 2000;

export interface TaskSettings {
  testCommand?: string;
  parser?: string;
  setup?: string[];
  image?: string;
}

/** The task of redoing a commit, still without its lists of tests. */
export function taskFromCommit(commit: FixCommit, settings: TaskSettings): Instance {
  const { repoPath, changes } = commit;
  const short = commit.sha.slice(0, 10);
  const tests = changes.filter(({ path }) => isTestFile(path) || TEST_DATA.test(path));
  const code = changes.filter((change) => !tests.includes(change));
  if (tests.length === 0 || code.length === 0)
    throw new UsageError(
      `The commit ${short} changes ${tests.length === 0 ? 'no test file' : 'only test files'}. ` +
        'Pick one that fixes a bug and adds a test for it.',
    );
  const { command, parser } = detectTestRunner(
    { command: settings.testCommand, parser: settings.parser },
    tests.filter(({ isDeleted }) => !isDeleted).map(({ path }) => path),
    commit.packageJson,
  );
  const repo =
    basename(repoPath)
      .replace(/[^\w.-]+/g, '-')
      .replace(/^[^a-z0-9]+/i, '')
      .slice(0, 80) || 'task';
  const task: Instance = {
    id: `${repo}-${short}`,
    repo,
    baseCommit: commit.parent,
    problemStatement: commit.message,
    goldPatch: code.map(({ diff }) => diff).join(''),
    testPatch: tests.map(({ diff }) => diff).join(''),
    failToPass: [],
    passToPass: [],
    image: settings.image,
    logParser: parser,
    evalType: 'pass_and_fail',
    local: { repoPath, setup: settings.setup ?? [], testCommand: command },
  };
  logParserOf(task);
  return task;
}

/** Runs the tests with and without the fix, as grading would, and lists them. Their output is kept in `folder`. */
export async function withTestLists(
  task: Instance,
  testbeds: Testbeds,
  folder: string,
  options: Omit<TestOptions, 'outputFile'>,
): Promise<Instance> {
  const passing = async (patch: string, when: 'before' | 'after'): Promise<Set<string>> => {
    const outputFile = join(folder, `${task.id}.${when}.txt`);
    rmSync(outputFile, { force: true });
    const { outcome } = await testbeds.test(task, patch, { ...options, outputFile });
    options.signal.throwIfAborted();
    if (outcome === 'patch_failed')
      throw new UsageError('The fix does not apply once the setup has run. Check --setup.');
    if (outcome === 'timed_out')
      throw new UsageError(`The tests timed out ${when} the fix. Raise --timeout, or narrow --test-command.`);
    const output = readFileSync(outputFile, 'utf8');
    const names = [...parseTestLog(output, logParserOf(task))].filter(([, status]) => status === 'PASSED');
    if (when === 'after' && names.length === 0)
      throw new UsageError(
        `The parser ${printableLine(logParserOf(task))} finds no passing test after the fix. ` +
          `Check --test-command, --parser and --setup. The output, in ${printableLine(outputFile)}, ends:\n` +
          printable(output.slice(-SHOWN_CHARACTERS)),
      );
    return new Set(names.map(([name]) => name));
  };

  const after = [...(await passing(task.goldPatch, 'after'))].sort();
  const before = await passing('', 'before');
  const failToPass = after.filter((name) => !before.has(name));
  if (failToPass.length === 0)
    throw new UsageError(
      `No test fails before this commit and passes after it: all ${after.length} pass without the fix too. ` +
        'Pick another commit, or give a --test-command that runs its test.',
    );
  return { ...task, failToPass, passToPass: after.filter((name) => before.has(name)) };
}

interface FixCommit {
  repoPath: string;
  sha: string;
  parent: string;
  message: string;
  /** Against the first parent. */
  changes: { path: string; isDeleted: boolean; diff: string }[];
  /** The root's package.json as of this commit, or nothing. */
  packageJson: string;
}

/** Uses only git's plumbing, which starts no program that the repository names. */
export async function readFixCommit(root: string, revision: string): Promise<FixCommit> {
  const git = async (args: string[], input?: string): Promise<Buffer> => {
    const output = await hostGit(root, '.', args, input);
    if (output) return output;
    throw new UsageError(
      `${printableLine(root)} is not in a git repository, or git is missing. Give -C a repository.`,
    );
  };
  const find = async (name: string): Promise<string | undefined> =>
    /^([0-9a-f]{40,64}) (?:commit|blob) \d+\n$/.exec(
      String(await git(['cat-file', '--batch-check'], `${name}\n`)),
    )?.[1];
  const refusal = (cause: string): UsageError => new UsageError(`"${printableLine(revision)}" ${cause}`);

  const repoPath = String(await git(['rev-parse', '--show-toplevel'])).replace(/\n$/, '');
  const sha = await find(`${revision}^{commit}`);
  if (!sha) throw refusal('names no commit here. Pick one from `git log`.');
  const parent = await find(`${sha}^`);
  if (!parent) throw refusal('has no parent here. Pick a later commit, or deepen a shallow clone.');

  const diffTree = [
    'diff-tree',
    '-r',
    '--no-renames',
    '--no-ext-diff',
    '--no-textconv',
    '--ignore-submodules',
  ];
  const patch = await git([...diffTree, '-p', '--binary', parent, sha]);
  if (!isUtf8(patch))
    throw refusal('changes text that is not UTF-8, which a data set cannot hold. Pick another.');
  const diffs = String(patch).split(/(?<=\n)(?=diff --git )/);
  const listing = String(await git([...diffTree, '--name-status', '-z', parent, sha]));
  const changes = [...listing.matchAll(/(\w)\0([^\0]+)\0/g)].map(([, status, path]) => ({
    path: path!,
    isDeleted: status === 'D',
    // A file that becomes a link, or the reverse, is written as a deletion and a creation.
    diff: diffs.splice(0, status === 'T' ? 2 : 1).join(''),
  }));

  const text = String(await git(['cat-file', 'commit', sha]));
  const packageBlob = await find(`${sha}:package.json`);
  return {
    repoPath,
    sha,
    parent,
    message: text.slice(text.indexOf('\n\n')).trim(),
    changes,
    packageJson: packageBlob ? String(await git(['cat-file', 'blob', packageBlob])) : '',
  };
}

interface TestRunner {
  command: string;
  parser: string;
}

interface KnownRunner extends TestRunner {
  /** Recognises it in a command. */
  word: RegExp;
  files: RegExp;
  /** It runs the whole project. */
  takesNoFiles?: boolean;
  dependency?: string;
}

const SCRIPTS = /([._-](test|spec)|(^|\/)(tests?|__tests__)\/[^/]+)\.[cm]?[jt]sx?$/;

const PYTHON = /(^|\/)(test_[^/]*|[^/]*_test|tests)\.py$/;

/** The first that fits is the default. */
const RUNNERS: KnownRunner[] = [
  {
    word: /\bpytest\b/,
    files: PYTHON,
    command: 'python3 -m pytest -rA --continue-on-collection-errors',
    parser: 'pytest',
  },
  { word: /\bunittest\b/, files: PYTHON, command: 'python3 -m unittest -v', parser: 'unittest' },
  {
    word: /\bvitest\b/,
    files: SCRIPTS,
    dependency: 'vitest',
    command: 'npx vitest run --reporter=verbose',
    parser: 'vitest',
  },
  { word: /\bjest\b/, files: SCRIPTS, dependency: 'jest', command: 'npx jest --verbose', parser: 'jest' },
  { word: /\bmocha\b/, files: SCRIPTS, dependency: 'mocha', command: 'npx mocha -R tap', parser: 'tap' },
  { word: /\bnode\b.* --test\b/, files: SCRIPTS, command: 'node --test --test-reporter=tap', parser: 'tap' },
  {
    word: /\bgo test\b/,
    files: /_test\.go$/,
    takesNoFiles: true,
    command: 'go test -v ./...',
    parser: 'gotest',
  },
  {
    word: /\bcargo test\b/,
    files: /\.rs$/,
    takesNoFiles: true,
    command: 'cargo test --no-fail-fast',
    parser: 'cargo',
  },
];

/** Fills in what the user has not given, from the test files that a commit changes. */
export function detectTestRunner(
  given: Partial<TestRunner>,
  testFiles: string[],
  packageJson: string,
): TestRunner {
  const detected = RUNNERS.find(
    ({ files, dependency }) =>
      testFiles.some((path) => files.test(path)) && (!dependency || packageJson.includes(`"${dependency}":`)),
  );
  const command = given.command ?? (detected && commandFor(detected, testFiles));
  if (command === undefined)
    throw new UsageError(
      'No known test runner fits the tests of this commit. Give --test-command and --parser.',
    );
  const parser =
    given.parser ?? (RUNNERS.find(({ word }) => word.test(given.command ?? '')) ?? detected)?.parser;
  if (parser === undefined)
    throw new UsageError('The form of the test output is not known. Name it with --parser.');
  return { command, parser };
}

function commandFor({ command, files, takesNoFiles }: KnownRunner, testFiles: string[]): string {
  const paths = takesNoFiles ? [] : testFiles.filter((path) => files.test(path));
  return [command, ...paths.map((path) => shellQuote(path.replace(/^-/, './-')))].join(' ');
}
