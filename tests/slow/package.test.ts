import { cpSync, readdirSync, symlinkSync } from 'node:fs';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/core/directories.js';
import { manifestProject } from '../support/cli.js';
import { tempProject } from '../support/temp-project.js';

const SOURCES = [
  'images',
  'schema',
  'scripts',
  'src',
  'package.json',
  'package-lock.json',
  'tsconfig.json',
  'tsconfig.build.json',
];

const CONSUMER = `
import { type Manifest, ManifestError, loadManifest, parseManifest } from 'orchex-sandbox';
const manifest: Manifest = (await loadManifest('.')).manifest;
const error: unknown = await parseManifest('streams: 1', { root: '.' }).catch((caught) => caught);
console.log(manifest.feature, error instanceof ManifestError);
`;

test('installed from npm pack, the CLI runs a manifest and the examples type-check and run', async () => {
  // Packing empties dist/, which other tests are running from, so it happens in a copy.
  using source = tempProject({ 'dist/chunk-STALE.js': '' });
  for (const path of SOURCES) cpSync(packagePath(path), source.path(path), { recursive: true });
  symlinkSync(packagePath('node_modules'), source.path('node_modules'));
  await execa('npm', ['pack'], { cwd: source.root });
  const tarball = readdirSync(source.root).find((name) => name.endsWith('.tgz'));

  using project = manifestProject(
    {
      streams: {
        greet: { owns: 'hello.txt', commands: 'echo hello > hello.txt', verify: 'test -s hello.txt' },
      },
    },
    { 'package.json': '{"type":"module"}', '.gitignore': 'node_modules/\n', 'consumer.ts': CONSUMER },
  );
  const inProject = execa({ cwd: project.root });
  await inProject`npm install --no-save --prefer-offline --no-audit --no-fund ${source.path(tarball)}`;

  await inProject`${project.path('node_modules/.bin/orchex-sandbox')} run`;
  expect(project.read('hello.txt')).toBe('hello\n');

  const folders = ['library', 'agents', 'tools'];
  for (const folder of folders)
    cpSync(packagePath(`examples/${folder}`), project.path(folder), { recursive: true });
  const examples = folders.flatMap((folder) =>
    readdirSync(project.path(folder)).flatMap((name) => (name.endsWith('.ts') ? `${folder}/${name}` : [])),
  );
  const strictly = ['--strict', '--skipLibCheck', 'false', '--module', 'nodenext'];
  const node20 = ['--target', 'es2022', '--lib', 'es2023,esnext.disposable'];
  const nodeTypes = ['--types', 'node', '--typeRoots', packagePath('node_modules/@types')];
  await inProject`${packagePath('node_modules/.bin/tsc')} ${strictly} ${node20} ${nodeTypes} consumer.ts ${examples}`;
  expect((await inProject`node consumer.js`).stdout).toBe('test true');
  expect((await inProject`node library/graph-test.js`).stdout).toContain('It is sunny in Oslo.');
  expect((await inProject`node library/sandbox.js`).stdout).toContain('+Hello from the sandbox.');
  expect(readdirSync(project.path('node_modules/orchex-sandbox/dist'))).not.toContain('chunk-STALE.js');
});
