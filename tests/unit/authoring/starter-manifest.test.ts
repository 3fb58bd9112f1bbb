import { expect, test } from 'vitest';
import { starterManifest } from '../../../src/authoring/starter-manifest.js';
import { parseManifest } from '../../../src/manifest/loader.js';
import { tempProject } from '../../support/temp-project.js';

test.each([
  [{ 'go.mod': 'module a\n' }, 'golang:1', ['go mod download'], ['go test ./...']],
  [{ 'Cargo.toml': '' }, 'rust:1', ['cargo fetch'], ['cargo test']],
  [{ 'setup.py': '', 'test_a.py': '' }, undefined, ['python3 -m pip install pytest'], ['python3 -m pytest']],
  [{ 'requirements.txt': 'pytest==8\n', 'a_test.py': '' }, undefined, [], ['python3 -m pytest']],
  [{ Makefile: 'test:\n\ttrue\n' }, undefined, [], ['make test']],
  [{ 'package.json': '{"scripts":{"test":"echo no test specified"}}' }, undefined, [], []],
])('both streams of the starter for %j load, with its toolchain', async (files, image, setup, verify) => {
  using project = tempProject(files);
  const { yaml } = starterManifest(project.root);
  const uncommented = yaml.replace(/^ {2}# (?=my-change:| )/gm, '  ');
  const { streams } = (await parseManifest(uncommented, { root: project.root })).manifest;
  expect(streams.map(({ id }) => id)).toEqual(['hello', 'my-change']);
  expect(streams[0].verify).toEqual(verify);
  for (const stream of streams) expect([stream.sandbox.image, stream.setup]).toEqual([image, setup]);
});

test.each([
  [{ 'lib/a.js': '', 'index.js': '' }, 'lib/'],
  [{ 'index.js': '' }, 'index.js'],
  [{}, 'src/'],
])('in %j the agent would own %s', (files, owned) => {
  using project = tempProject(files);
  expect(starterManifest(project.root).yaml).toContain(`owns: ["${owned}"]`);
});
