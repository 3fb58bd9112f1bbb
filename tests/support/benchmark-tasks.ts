// The Python task as a record of each benchmark, on one image that has every benchmark's layout.
import { reversedPatch } from '../../src/eval/benchmarks/smith/reversed-patch.js';
import { imageTask, taskImage } from './eval-tasks.js';

const PRO = 'instance_example__python-1';
const SMITH = 'example__python.1a2b3c4d.bug';

const IMAGE_FILES = {
  // It stands in for pytest with one test to a file, and prints the line of -rA or of --verbose.
  pytest: `#!/bin/bash
for file in tests/test_*.py; do
  python -m unittest $file 2>/dev/null && status=PASSED || status=FAILED
  if [ "$1" = -rA ]; then echo "$status $file::test"; else echo "$file::test $status"; fi
done
`,
  'setup.sh': `set -e
install pytest /usr/local/bin/pytest
cp -R /testbed /app; cp -R /testbed /python; cd /testbed
commit() { git -c user.name=test -c user.email=test@example.com commit -qam "$1"; }
git checkout -q fixed; git checkout -q base -- stats.py; commit 'Bug Patch'
git rm -q tests/test_half.py; commit 'Remove F2P Tests'
git update-ref refs/remotes/origin/${SMITH} HEAD; git checkout -q base; rm -r /tmp/task
`,
};

/** What a checkout of Pro's harness holds for the task. */
const PRO_HARNESS = {
  [`run_scripts/${PRO}/run_script.sh`]: '[ "$1" = \'a,$b\' ] && pytest $OPTIONS >&2\n',
  [`run_scripts/${PRO}/parser.py`]: `import json, sys
tests = [dict(zip(["status", "name"], line.split())) for line in open(sys.argv[2])]
json.dump({"tests": tests}, open(sys.argv[3], "w"))
`,
  [`dockerfiles/base_dockerfile/${PRO}/Dockerfile`]: 'FROM python\nENV OPTIONS="-rA"\n',
  [`dockerfiles/instance_dockerfile/${PRO}/Dockerfile`]: 'FROM base\n',
};

export async function benchmarkTasks() {
  const { record, patches, solve } = await imageTask();
  const image = await taskImage(record.image, IMAGE_FILES);
  const [fixed, kept] = [['tests/test_half.py::test'], ['tests/test_mean.py::test']];
  const { problem_statement, base_commit, patch, test_patch } = record;
  const common = { repo: 'example/python', problem_statement, base_commit, patch, test_patch, image };
  const listed = { ...common, FAIL_TO_PASS: fixed, PASS_TO_PASS: kept };
  const log_parser = 'parse_log_pytest';
  const records = [
    {
      ...common,
      instance_id: PRO,
      fail_to_pass: fixed,
      pass_to_pass: kept,
      selected_test_files_to_run: "['a', '$b']",
      before_repo_set_cmd: 'git reset --hard base\ngit checkout fixed -- tests/test_half.py',
    },
    { ...listed, instance_id: 'v1', install_config: { python: '3.11', test_cmd: 'pytest -rA', log_parser } },
    {
      ...listed,
      instance_id: 'v2',
      install_config: { test_cmd: ['[ "$PWD" = /python ]', 'pytest -rA >&2'], log_parser },
    },
    { ...listed, instance_id: SMITH, repo: 'swesmith/example__python.1a2b3c4d', patch: reversedPatch(patch) },
  ];
  const harness = Object.entries(PRO_HARNESS).map(([path, text]) => [`harness/${path}`, text]);
  return { image, records, patches, solve, harness: Object.fromEntries(harness), official: record };
}
