import { describe, expect, test } from 'vitest';
import { manifestProject } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';

const packageJson = (fields = {}) =>
  JSON.stringify({ name: 'app', version: '1.0.0', dependencies: { ms: '2.1.3' }, ...fields }, null, 2);
const IGNORED = 'node_modules\n.yarn\n.pnp.*\n';
const USE = `node -e "require('ms'); require('picocolors')"`;
const USE_PYTHON = `-c "import six, idna"`;

const node = (name, packageManager, lockfile, add, use = USE) => ({
  name,
  registry: 'npm',
  files: { 'package.json': packageJson({ packageManager }) },
  owns: ['package.json', lockfile],
  lock: `${name.split(' ')[0]} install`,
  add,
  use,
  byHand: `sed -i 's/"ms":/"is-number": "7.0.0", "ms":/' package.json`,
});
const MANAGERS = [
  node('npm', undefined, 'package-lock.json', 'npm install picocolors@1.1.1'),
  node('pnpm', 'pnpm@9.15.9', 'pnpm-lock.yaml', 'pnpm add picocolors@1.1.1'),
  node('yarn 1', 'yarn@1.22.22', 'yarn.lock', 'yarn add picocolors@1.1.1'),
  node('yarn 4', 'yarn@4.10.0', 'yarn.lock', 'yarn add picocolors@1.1.1', `yarn ${USE}`),
  {
    name: 'pip',
    registry: 'pypi',
    files: { 'requirements.txt': 'six==1.16.0\n' },
    owns: ['requirements.txt'],
    add: 'pip install idna==3.10 && echo idna==3.10 >> requirements.txt',
    use: `python ${USE_PYTHON}`,
  },
  {
    name: 'uv',
    registry: 'pypi',
    files: {
      'pyproject.toml':
        '[project]\nname = "app"\nversion = "1"\nrequires-python = ">=3.9"\ndependencies = ["six==1.16.0"]\n',
    },
    owns: ['pyproject.toml', 'uv.lock'],
    lock: 'pip install --quiet uv && uv lock',
    add: 'uv add idna==3.10',
    use: `uv run python ${USE_PYTHON}`,
    byHand: `sed -i 's/"six/"iniconfig", "six/' pyproject.toml`,
  },
];

describe.concurrent('a stream that adds a dependency while it works', () => {
  test.for(MANAGERS)('$name', async ({ registry, files, owns, lock, add, use, byHand }) => {
    const sandbox = { network: { allow: [registry] } };
    const streams = {
      lock: { owns, commands: [lock ?? 'true'], sandbox },
      add: { deps: ['lock'], owns, commands: [add, use], verify: [use], sandbox },
      offline: { deps: ['add'], commands: [use], verify: [use] },
      ...(byHand && { 'by-hand': { deps: ['add'], owns, commands: [byHand] } }),
    };
    using project = manifestProject(
      { execution: { allowHandover: true }, streams },
      { ...files, '.gitignore': IGNORED },
    );

    const run = await project.run();

    expect(run.streams.add, run.streams.add?.error ?? run.stderr).toMatchObject({
      status: 'complete',
      filesChanged: owns.toSorted(),
    });
    expect(run.streams.offline.status, run.streams.offline.error).toBe('complete');
    expect(run.streams['by-hand']?.error).toEqual(
      byHand && expect.stringContaining('the lockfile no longer matches'),
    );
  });

  test('is told at the start whether it can, and a fix stream has what it added', async () => {
    const bash = (command) => ({ tools: [{ name: 'bash', input: { command } }] });
    const replies = {
      open: [bash('npm install picocolors@1.1.1'), 'Added.'],
      'open-fix-1': [bash(`${USE} && touch done.txt`), 'Fixed.'],
    };
    const idOf = ({ firstUserText }) => /^# Plan for stream (\S+)/.exec(firstUserText)[1];
    await using mock = await mockAnthropic((request) => replies[idOf(request)]?.[request.turn] ?? 'Done.');
    const plan = 'Print in colour.';
    const sandbox = { network: { allow: ['npm'] } };
    const streams = {
      open: {
        owns: ['package.json', 'package-lock.json', 'done.txt'],
        plan,
        verify: ['test -e done.txt || exit 1'],
        sandbox,
      },
      closed: { deps: ['open'], owns: ['package.json', 'package-lock.json'], plan },
      unlocked: { deps: ['closed'], owns: ['package.json'], plan, sandbox },
      guest: { owns: ['a.js'], plan, sandbox },
    };
    using project = manifestProject(
      { execution: { allowHandover: true }, streams },
      { 'package.json': packageJson() },
    );

    const run = await project.run({ env: mock.env });

    expect(run.streams.open, run.stderr).toMatchObject({ status: 'complete', attempts: 2 });
    const told = (id) => mock.requests.find((request) => idOf(request) === id).firstUserText;
    expect(told('open')).toContain('You can add a dependency');
    expect(told('closed')).toContain('You cannot install a dependency: the npm registry is closed');
    expect(told('unlocked')).toContain('You cannot install a dependency: package-lock.json is not owned');
    expect(told('guest')).toContain('You cannot install a dependency: you own no package file');
    expect(run.stderr).toMatch(/\[closed\] It cannot install .* add npm to sandbox\.network\.allow/);
  });
});
