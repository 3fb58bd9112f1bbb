import { expect, test } from 'vitest';
import { starterManifest } from '../../../src/authoring/starter-manifest.js';
import { parseManifest } from '../../../src/manifest/loader.js';
import { tempProject } from '../../support/temp-project.js';

const tested = '{"scripts":{"test":"vitest"}}';
const pytest = ['python3 -m pytest'];

test.each([
  [{ 'go.mod': 'module a\n' }, [], ['go test ./...']],
  [{ 'go.work': 'use ./a\n' }, [], ["go test $(go list -m | sed 's|$|/...|')"]],
  [{ 'Cargo.toml': '' }, [], ['cargo test']],
  [{ 'Cargo.toml': '[workspace]\nmembers = ["a"]' }, [], ['cargo test --workspace']],
  [{ 'pom.xml': '' }, [], ['mvn --batch-mode test']],
  [{ 'pom.xml': '<modules><module>a</module></modules>' }, [], ['mvn --batch-mode package']],
  [{ 'settings.gradle.kts': '' }, [], ['gradle test']],
  [{ 'package.json': tested, 'pnpm-lock.yaml': '' }, [], ['pnpm test']],
  [{ 'package.json': tested, 'yarn.lock': '' }, [], ['yarn test']],
  [{ 'package.json': tested, 'bun.lock': '' }, [], ['bun run test']],
  [{ 'package.json': '{}', 'bun.lock': '', 'a.test.ts': '' }, [], ['bun test']],
  [{ 'package.json': '{"scripts":{"test":"a"},"packageManager":"pnpm@"}' }, [], ['npm test']],
  [{ 'setup.py': '', 'test_a.py': '' }, ['python3 -m pip install pytest'], pytest],
  [{ 'requirements.txt': 'pytest==8\n', 'a_test.py': '' }, [], pytest],
  [{ 'pyproject.toml': '[dependency-groups]\ndev = ["pytest>=8"]', 'a_test.py': '' }, [], pytest],
  [{ 'pyproject.toml': '', 'poetry.lock': 'name = "pytest"', 'a_test.py': '' }, [], pytest],
  [{ 'pyproject.toml': '[', 'a_test.py': '' }, ['python3 -m pip install pytest'], pytest],
  [{ Makefile: 'test:\n\ttrue\n' }, [], ['make test']],
  [{ 'package.json': '{"scripts":{"test":"echo no test specified"}}' }, [], []],
])('both streams of the starter for %j load, in the default image', async (files, setup, verify) => {
  using project = tempProject(files);
  const { yaml } = await starterManifest(project.root);
  const uncommented = yaml.replace(/^ {2}# (?=my-change:| )/gm, '  ');
  const { streams } = (await parseManifest(uncommented, { root: project.root })).manifest;
  expect(streams.map(({ id }) => id)).toEqual(['hello', 'my-change']);
  expect(streams[0].verify).toEqual(verify);
  for (const stream of streams) expect([stream.sandbox.image, stream.setup]).toEqual([undefined, setup]);
  // A format check would object to one kind of quotes or the other.
  expect(yaml).toMatch(/^feature: orchex-test-\w+$/m);
});

test.each([
  [{ 'lib/a.js': '', 'index.js': '' }, 'lib/'],
  [{ 'index.js': '' }, 'index.js'],
  [{}, 'src/'],
])('in %j the agent would own %s', async (files, owned) => {
  using project = tempProject(files);
  expect((await starterManifest(project.root)).yaml).toContain(`owns: ["${owned}"]`);
});

test('the licence at the top of pom.xml heads the manifest, and stays a comment', async () => {
  const pom = (comment) => `<?xml version="1.0"?>\r\n<!--\r\n  ${comment}\r\n-->\r\n<project/>`;
  using project = tempProject({ 'pom.xml': pom('Licensed to all.\r\n\r\n  setup: [a]\u2028build: [b]') });
  expect((await starterManifest(project.root)).yaml).toMatch(
    /^# Licensed to all\.\n#\n# setup: \[a]\n# build: \[b]\n\n# yaml-language-server/,
  );
  project.write('pom.xml', pom('Builds the app.'));
  expect((await starterManifest(project.root)).yaml).toMatch(/^# yaml-language-server/);
});
