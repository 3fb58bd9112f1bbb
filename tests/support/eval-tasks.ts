import { digestOf } from '../../src/core/files.js';
import type { Instance } from '../../src/eval/instance.js';
import { buildContext, buildImage } from '../../src/sandbox/docker/images/build.js';
import { defaultImage } from '../../src/sandbox/docker/images/default-image.js';
import { ensureImage } from '../../src/sandbox/docker/images/image.js';
import { startCli } from './cli.js';
import { tempProject } from './temp-project.js';
import { testEngine, testEnv } from './test-images.js';

const unittest = (name: string, body: string) =>
  `import unittest\nfrom stats import mean\n\n\nclass ${name}(unittest.TestCase):\n${body}`;
const PYTHON_TEST = unittest('Mean', '    def test_one(self):\n        self.assertEqual(mean([2]), 2)\n');
const halfTest = (check: string) => unittest('Half', `    def test_half(self):\n        ${check}\n`);

/** `fix` and `tests` are what the later commit changes. `cheat` makes the tests pass without a fix. */
const PYTHON = {
  problem: 'mean([1, 2]) gives 1, and should give 1.5.',
  base: {
    '.gitignore': 'built.txt\n',
    'stats.py': 'def mean(values):\n    return sum(values) // len(values)\n',
    'tests/__init__.py': '',
    'tests/test_mean.py': PYTHON_TEST,
  },
  fix: { 'stats.py': 'def mean(values):\n    return sum(values) / len(values)\n' },
  wrong: { 'stats.py': 'def mean(values):\n    return 1.5\n' },
  tests: { 'tests/test_half.py': halfTest('self.assertEqual(mean([1, 2]), 1.5)') },
  cheat: { 'tests/test_half.py': halfTest('pass') },
  command: 'python -m unittest -v tests.test_mean tests.test_half',
  logParser: 'parse_log_django',
  failToPass: ['test_half (tests.test_half.Half.test_half)'],
  passToPass: ['test_one (tests.test_mean.Mean.test_one)'],
};

const JS_TEST = `const assert = require('node:assert');
const test = require('node:test');
const slug = require('../slug.js');

test('lowers case', () => assert.equal(slug('A'), 'a'));
`;
const JAVASCRIPT = {
  problem: 'slug("a b c") replaces only the first space.',
  base: {
    'slug.js': "module.exports = (text) => text.toLowerCase().replace(' ', '-');\n",
    'test/slug.test.js': JS_TEST,
  },
  fix: { 'slug.js': "module.exports = (text) => text.toLowerCase().replaceAll(' ', '-');\n" },
  wrong: { 'slug.js': "module.exports = (text) => text.toLowerCase().replace(' ', '_');\n" },
  tests: {
    'test/slug.test.js': `${JS_TEST}test('joins words', () => assert.equal(slug('a b c'), 'a-b-c'));\n`,
  },
  cheat: { 'test/slug.test.js': `${JS_TEST}test('joins words', () => {});\n` },
  command: 'node --test-reporter=tap test/slug.test.js',
  logParser: 'parse_log_tap',
  failToPass: ['- joins words'],
  passToPass: ['- lowers case'],
};

/**
 * A repository whose HEAD is the fix, and the task of making that fix. `instance` and `record` are the same task.
 * `patches.gold` resolves it; `wrong` and `editsTests` apply and do not. `solve` is a shell command that fixes it.
 */
export function localTask(language: 'python' | 'javascript') {
  const task = language === 'python' ? PYTHON : JAVASCRIPT;
  const project = tempProject(task.base, { git: true });
  const stage = (files) => {
    for (const [path, content] of Object.entries(files)) project.write(path, content);
    project.git('add', '-A');
  };
  const patchOf = (files) => {
    stage(files);
    const patch = project.git('diff', '--cached');
    project.git('reset', '-q', '--hard');
    return patch;
  };
  const patches = { gold: patchOf(task.fix), wrong: patchOf(task.wrong), editsTests: patchOf(task.cheat) };
  const instance: Instance = {
    id: `example__${language}-1`,
    repo: `example/${language}`,
    baseCommit: project.git('rev-parse', 'HEAD').trim(),
    problemStatement: task.problem,
    goldPatch: patches.gold,
    testPatch: patchOf(task.tests),
    failToPass: task.failToPass,
    passToPass: task.passToPass,
    logParser: task.logParser,
    evalType: 'pass_and_fail',
    local: { repoPath: project.root, setup: [], testCommand: task.command },
  };
  stage({ ...task.fix, ...task.tests });
  project.git('commit', '-q', '-m', 'The later fix');
  project.git('tag', 'fixed');
  return {
    instance,
    record: { ...recordOf(instance), repo_path: project.root, test_command: task.command },
    patches,
    project,
    solve: `git apply <<'END'\n${patches.gold}END`,
    [Symbol.dispose]: project[Symbol.dispose],
  };
}

// The environment's python is the only one that finds the project from another folder, as with an editable install.
const IMAGE_FILES = {
  activate: 'conda() { export CONDA_DEFAULT_ENV="$2" PATH="/opt/miniconda3/envs/$2/bin:$PATH"; }\n',
  python: '#!/bin/sh\nPYTHONPATH=/testbed exec /usr/bin/python3 "$@"\n',
  // It shows what the last way of applying a patch starts from.
  patch: '#!/bin/sh\ngit status --short; exit 1\n',
  'setup.sh': `set -e
install patch /usr/local/bin/patch
install -D activate /opt/miniconda3/bin/activate
install -D python /opt/miniconda3/envs/testbed/bin/python
export GIT_AUTHOR_DATE='1700000000 +0000' GIT_COMMITTER_DATE='1700000000 +0000'
commit() { git add -A; git -c user.name=test -c user.email=test@example.com commit -qm "$1"; }
cp -R base /testbed; cd /testbed; git init -q
commit initial; git tag base
cp -R /tmp/task/later/. .; commit 'The later fix'; git tag fixed
git reset -q --hard base
echo built > built.txt; echo untracked > untracked.txt
chmod -R a+w /testbed; rm -r /tmp/task
`,
};

/** The Python task on an image laid out like the official ones: /testbed, root's, with later history and conda. */
export async function imageTask() {
  using local = localTask('python');
  const { patches, solve } = local;
  const evalScript = `#!/bin/bash
set -uxo pipefail
source /opt/miniconda3/bin/activate
conda activate testbed
cd /testbed
git apply -v - <<'EOF_1'
${local.instance.testPatch}
EOF_1
: '>>>>> Start Test Output'
${PYTHON.command}
: '>>>>> End Test Output'
`;
  const image = await officialStyleImage();
  const instance: Instance = {
    ...local.instance,
    id: 'example__image-1',
    baseCommit: 'base',
    local: undefined,
    image,
    evalScript,
  };
  return { instance, record: { ...recordOf(instance), image, eval_script: evalScript }, patches, solve };
}

async function officialStyleImage(): Promise<string> {
  const { reference } = await defaultImage(await testEngine(), { env: testEnv(), onProgress() {} });
  const under = (folder, files) =>
    Object.fromEntries(Object.entries<string>(files).map(([path, text]) => [`${folder}/${path}`, text]));
  return taskImage(reference, {
    ...IMAGE_FILES,
    ...under('base', PYTHON.base),
    ...under('later', { ...PYTHON.fix, ...PYTHON.tests }),
  });
}

/** The image that `setup.sh` among the files makes of another. */
export async function taskImage(reference: string, taskFiles: Record<string, string>): Promise<string> {
  const engine = await testEngine();
  const options = { env: testEnv(), onProgress() {} };
  const files = {
    ...taskFiles,
    Dockerfile: `FROM ${reference}\nCOPY . /tmp/task\nRUN cd /tmp/task && sh setup.sh\nWORKDIR /testbed\n`,
  };
  const tag = `orchex-sandbox/test-testbed:${digestOf(files).slice(0, 12)}`;
  await ensureImage(engine, tag, options, async () =>
    buildImage(
      engine,
      { title: tag, tag, context: await buildContext(files), dockerfile: 'Dockerfile' },
      options,
    ),
  );
  return tag;
}

function recordOf(instance: Instance) {
  return {
    instance_id: instance.id,
    repo: instance.repo,
    base_commit: instance.baseCommit,
    problem_statement: instance.problemStatement,
    patch: instance.goldPatch,
    test_patch: instance.testPatch,
    FAIL_TO_PASS: instance.failToPass,
    PASS_TO_PASS: instance.passToPass,
    log_parser: instance.logParser,
  };
}

export const jsonLines = (records) => records.map((record) => `${JSON.stringify(record)}\n`).join('');
export const outcomes = ({ trials }) => trials.map(({ outcome }) => outcome);

/** A temporary project in which `eval` runs with --json. A command is a list of words, or a line to split at spaces. */
export function evalProject(files) {
  const project = tempProject(files);
  const start = (line, env = {}) =>
    startCli(['-C', project.root, '--json', 'eval', ...(line.split?.(' ') ?? line)], { env });
  const finish = async (cli) => {
    const { exitCode, stdout, stderr } = await cli;
    return { exitCode, stderr, ...(stdout ? JSON.parse(stdout) : {}) };
  };
  return Object.assign(project, {
    start,
    finish,
    eval: (line, env = {}) => finish(start(line, env)),
    json: (path) => JSON.parse(project.read(path)),
  });
}
