import { execa } from 'execa';
import { expect, test } from 'vitest';
import { detectDependencies } from '../../../../src/environment/dependencies/ecosystems.js';
import { tempProject } from '../../../support/temp-project.js';

const bytes = (content) =>
  Buffer.from(typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content));
const detect = (files) =>
  detectDependencies(new Map(Object.keys(files).map((path) => [path, { type: 'file' }])), async (path) =>
    bytes(files[path]),
  );
const needsMs = { dependencies: { ms: '2.1.3' } };

/** Installs from the plan's files alone, then lays the project on top, as a sandbox's layers do. */
async function installed(files, env = {}) {
  const plan = await detect(files);
  const folder = tempProject(Object.fromEntries(plan.files));
  const here = (text) =>
    text.replaceAll('/opt/orchex', folder.path('.opt')).replaceAll('$HOME', folder.path('.home'));
  const PATH = [...plan.pathPrefix.map(here), process.env.PATH].join(':');
  const sh = async (command) =>
    (await execa('sh', ['-c', here(command)], { cwd: folder.root, env: { ...env, PATH } })).stdout;
  for (const command of plan.install) await sh(command);
  for (const [path, content] of Object.entries(files)) folder.write(path, bytes(content));
  for (const command of plan.finish) await sh(command);
  return { ...folder, plan, sh };
}

test.each([
  [{ 'package.json': { scripts: { test: 'node --test' } } }],
  [{ 'requirements.txt': '# none yet\n', 'pyproject.toml': '[tool.ruff]\nline-length = 100' }],
  [{ 'setup.py': 'setup(name="flat")', 'flat/__init__.py': '' }],
  [
    {
      'examples/a/package.json': needsMs,
      'tests/fixtures/requirements.txt': 'six',
      'docs/requirements.txt': 'sphinx',
    },
  ],
])('%j needs nothing', async (files) => {
  expect(await detect(files)).toBeUndefined();
});

test('source, scripts and credentials stay out of the cached files', async () => {
  const project = (script) => ({
    'package.json': {
      dependencies: { a: 'file:vendor/a.tgz' },
      scripts: { test: script, prepare: 'husky install' },
    },
    '.npmrc': 'legacy-peer-deps=true\n//r.test/:_authToken=SECRET\nregistry=https://me:SECRET@r.test/',
    '.yarnrc.yml': 'npmScopes:\n  a:\n    npmAuthToken: SECRET\n',
    'package-lock.json': {},
    'vendor/a.tgz': 'a',
    'index.js': script,
  });
  const plan = await detect(project('one'));
  expect(await detect(project('two'))).toEqual(plan);
  expect([...plan.files.keys()]).toEqual([
    '.npmrc',
    '.yarnrc.yml',
    'package-lock.json',
    'package.json',
    'vendor/a.tgz',
  ]);
  expect([...plan.files.values()].join()).not.toContain('SECRET');
  expect(plan.finish).toEqual([]);
});

test.each([
  [{ 'pnpm-lock.yaml': "lockfileVersion: '6.0'" }, 'pnpm@8'],
  [{ 'yarn.lock': '# yarn lockfile v1' }, 'yarn@1'],
  [{ 'yarn.lock': '__metadata:\n  version: 8' }, 'cli-dist@4.13'],
  [{ 'yarn.lock': '__metadata:\n  version: 10' }, 'cli-dist@4)'],
  [{ 'yarn.lock': '', 'package.json': { packageManager: 'pnpm@9.1.0+sha512.ab' } }, 'pnpm@9.1.0'],
  [
    { 'package.json': { devEngines: { packageManager: { name: 'pnpm', version: '^10.4' } } } },
    "'pnpm@^10.4'",
  ],
  [
    {
      'package.json': { devEngines: { packageManager: [{ name: 'yarn' }, { name: 'pnpm', version: '11' }] } },
      'pnpm-lock.yaml':
        'importers:\n  .:\n    packageManagerDependencies:\n      pnpm:\n        specifier: "11"\n        version: 11.2.1\n',
    },
    'pnpm@11.2.1',
  ],
  [{ 'bun.lock': '' }, 'bun install --frozen-lockfile'],
  [{ 'bun.lock': '', 'package-lock.json': '' }, 'npm ci'],
])('%j chooses %s', async (files, tool) => {
  expect((await detect({ 'package.json': needsMs, ...files })).install.join()).toContain(tool);
});

test('projects in subfolders are found', async () => {
  const plan = await detect({
    'frontend/package.json': needsMs,
    'backend/uv.lock': '',
    'backend/pyproject.toml': '',
  });
  expect(plan.install.filter((command) => command.startsWith('(cd '))).toEqual([
    expect.stringMatching(/frontend && .*npm install/),
    expect.stringMatching(/backend && .*uv sync/),
  ]);
});

test.each([
  [
    { 'go.mod': '', 'tools/go.mod': '', 'testdata/a/go.mod': '' },
    /^go mod download && { \(cd \.\/tools && go mod download\) \|\| true; }$/,
  ],
  [{ 'go.work': '', 'a/go.mod': '', 'b/go.mod': '' }, /^go mod download$/],
  [{ 'go.mod': '', 'vendor/modules.txt': '' }, /^true$/],
  [
    { 'package.json': needsMs, 'src-tauri/Cargo.toml': '', 'android/build.gradle': '' },
    /^\(cd \.\/src-tauri && cargo fetch\)$/,
  ],
  [{ 'pom.xml': '', 'core/pom.xml': '', 'build.gradle': '' }, / \.\/core\/target\/test-classes .* mvn /],
])('%j has one download', async (files, command) => {
  expect((await detect(files)).downloads.map((each) => each.command)).toEqual([
    expect.stringMatching(command),
  ]);
});

test('a broken file and a missing tool are named', async () => {
  await expect(detect({ 'package.json': '{' })).rejects.toThrow('package.json cannot be parsed');
  const [check] = (await detect({ 'package.json': needsMs })).install;
  await expect(execa('/bin/sh', ['-c', check], { env: { PATH: '/nonexistent' } })).rejects.toMatchObject({
    exitCode: 127,
    stderr: expect.stringContaining('sandbox.image'),
  });
});

test('requirements files bring their includes, and leave the project itself for later', async () => {
  const plan = await detect({
    'requirements.txt': Buffer.from('\uFEFF-r deps/core.txt\r\n-e .[test]\r\n', 'utf16le'),
    'deps/core.txt': 'six==1.16.0 # why',
    'requirements-docs.txt': 'sphinx',
    'setup.py': '',
  });
  expect([...plan.files].map(([path, content]) => `${path}: ${content}`)).toEqual([
    'deps/core.txt: six==1.16.0\n',
    'requirements.txt: -r deps/core.txt\n',
  ]);
  expect(plan.finish).toEqual([expect.stringContaining("-e '.[test]'")]);
});

test('npm installs workspaces and their commands from a lockfile that is out of step', async () => {
  using project = await installed({
    'package.json': { workspaces: ['packages/*'], scripts: { prepare: 'husky && cp index.js built.js' } },
    'package-lock.json': { lockfileVersion: 3, packages: { '': {} } },
    'packages/tool/package.json': { name: 'tool', version: '1.0.0', bin: 'cli.js', ...needsMs },
    'packages/tool/cli.js': '#!/usr/bin/env node\nconsole.log(require("ms")("1s"))',
    'index.js': 'source',
  });
  expect(await project.sh('node_modules/.bin/tool')).toBe('1000');
  expect(project.read('built.js')).toBe('source');
});

test('pip installs the test extra, and the project is importable with no build', async () => {
  using index = tempProject({
    'tiny.py': 'answer = 42',
    'tiny-1.0.dist-info/METADATA': 'Metadata-Version: 2.1\nName: tiny\nVersion: 1.0\n',
    'tiny-1.0.dist-info/WHEEL': 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n',
    'tiny-1.0.dist-info/RECORD': '',
  });
  await execa({
    cwd: index.root,
  })`python3 -m zipfile -c tiny-1.0-py3-none-any.whl tiny.py tiny-1.0.dist-info`;
  const pyproject =
    '[project]\nname = "My-App"\nversion = "2.0"\n[project.optional-dependencies]\ntest = ["my_app[a]"]\na = ["tiny>=1"]\ndocs = ["absent"]';
  using project = await installed(
    { 'pyproject.toml': pyproject, 'src/my_app/__init__.py': 'from tiny import answer' },
    { PIP_NO_INDEX: '1', PIP_FIND_LINKS: index.root },
  );
  expect(project.plan.finish).toEqual([]);
  expect(
    await project.sh(
      `python -c 'import my_app, importlib.metadata as m; print(my_app.answer, m.version("my-app"))'`,
    ),
  ).toBe('42 2.0');
});

test('packages that only the developer has are left out, and the rest are installed', async () => {
  const devDependencies = {
    'orchex-sandbox': 'file:../clone/orchex-sandbox-0.1.0.tgz',
    cloned: 'git+file:///home/me/cloned',
    sibling: '../sibling',
    ignored: 'file:ignored-1.0.0.tgz',
  };
  using project = await installed({
    'package.json': { ...needsMs, devDependencies },
    'package-lock.json': {
      lockfileVersion: 3,
      packages: {
        '': { devDependencies },
        'node_modules/ignored': { version: '1.0.0', resolved: 'file:ignored-1.0.0.tgz', dev: true },
      },
    },
  });
  expect(await project.sh(`node -p 'require("ms")("1s")'`)).toBe('1000');
  expect(project.plan.warnings).toEqual([
    expect.stringMatching(/^cloned .* outside the project/),
    expect.stringMatching(/^sibling .* outside the project/),
    expect.stringMatching(/^ignored .*sandbox\.include/),
  ]);
});

const built = { name: 'core', main: './dist/index.js', scripts: { build: 'tsc' } };
const workspace = (core, root = {}, files = {}) => ({
  'package.json': JSON.stringify({ workspaces: ['packages/*'], ...root }),
  'packages/app/package.json': JSON.stringify({
    name: 'app',
    main: 'dist/a.js',
    scripts: { build: 'tsc' },
    dependencies: { core: '*' },
  }),
  'packages/core/package.json': JSON.stringify(core),
  ...files,
});

test.each([
  ['an imported package with no entry point', workspace(built), ['(cd ./packages/core && npm run build)']],
  [
    'one whose exports are absent',
    workspace({ ...built, main: undefined, exports: { './*': { import: './lib/*.js' } } }),
    ['(cd ./packages/core && npm run build)'],
  ],
  [
    'one that is imported as source',
    workspace({ ...built, main: 'src' }, {}, { 'packages/core/src/index.js': '' }),
    [],
  ],
  [
    'one that only the root can build',
    workspace({ ...built, scripts: {} }, { scripts: { build: 'tsc -b' } }),
    ['npm run build'],
  ],
  [
    'tests that start with the build',
    { 'package.json': JSON.stringify({ scripts: { build: 'tsc', pretest: 'npm run build' } }) },
    ['npm run build'],
  ],
])('the build is detected for %s', async (_, files, build) => {
  expect((await detect(files)).build).toEqual(build);
});

test("every script that npm's install runs is run, once and in its order", async () => {
  const run = async (...names) =>
    (
      await detect({
        'package.json': JSON.stringify({ scripts: Object.fromEntries(names.map((name) => [name, 'true'])) }),
      })
    ).finish;

  expect(await run('postprepare', 'prepublish', 'postinstall', 'prepack')).toEqual([
    'npm run postinstall',
    'npm run prepublish',
    'npm run postprepare',
  ]);
  expect(await run('preprepare', 'prepare', 'postinstall', 'install')).toEqual([
    'npm run install',
    'npm run prepare',
  ]);
});
