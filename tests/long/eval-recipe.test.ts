// Builds from conda-forge, PyPI and Debian's packages.
import { execaSync } from 'execa';
import { expect, test } from 'vitest';
import { startCli } from '../support/cli.js';
import { localTask } from '../support/eval-tasks.js';
import { tempProject } from '../support/temp-project.js';

test("a record's recipe gives an image with its day's packages and no later commit", async () => {
  using task = localTask('python');
  const { repo_path, ...fields } = task.record;
  const install_config = {
    python: '3.9',
    pip_packages: ['pytest', 'six==1.16.0'],
    pre_install: ['echo extra >> .gitignore'],
    install: 'git log --all --format=subject:%s; git tag; git status --short; pip list --format=freeze',
    test_cmd: 'python -m pytest -rA',
    log_parser: 'parse_log_pytest',
  };
  task.project.git('checkout', '-q', '-b', 'old', fields.base_commit);
  execaSync(
    'git',
    ['-c', 'user.name=a', '-c', 'user.email=a@example.com', 'commit', '--allow-empty', '-m', 'Base'],
    {
      cwd: repo_path,
      env: { GIT_COMMITTER_DATE: '2022-03-01T12:00:00Z' },
    },
  );
  const base_commit = task.project.git('rev-parse', 'HEAD').trim();
  const FAIL_TO_PASS = ['tests/test_half.py::Half::test_half'];
  const record = { ...fields, base_commit, install_config, FAIL_TO_PASS, PASS_TO_PASS: [] };
  using folder = tempProject({ 'tasks.jsonl': JSON.stringify(record) });
  const env = {
    GIT_CONFIG_COUNT: '1',
    GIT_CONFIG_KEY_0: `url.${repo_path}.insteadOf`,
    GIT_CONFIG_VALUE_0: `https://github.com/${record.repo}`,
    GIT_ALLOW_PROTOCOL: 'file',
  };
  const args = [
    'eval',
    'grade',
    'tasks.jsonl',
    '-p',
    'gold',
    '--namespace',
    'none',
    '--no-network',
    '--json',
  ];
  const { stdout, stderr } = await startCli(args, { cwd: folder.root, env });

  expect(stderr).toContain('It is not the official one');
  const [trial] = JSON.parse(stdout).trials;
  expect(trial.outcome).toBe('resolved');
  const output = folder.read(`${trial.logs}/test_output.txt`);
  expect(output).toContain('\npytest==7.0.1\n');
  expect(output).toContain('\nsubject:Prepare the environment\nsubject:Base\n');
  expect(output).not.toMatch(/The later fix|^fixed$/m);
}, 1_200_000);
