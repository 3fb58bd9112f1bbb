import { readFileSync } from 'node:fs';
import { execa } from 'execa';
import { beforeAll, expect, test } from 'vitest';
import { packagePath } from '../../src/core/directories.js';
import { tempProject } from '../support/temp-project.js';

const later = 'core/ may not import run/';

/** A file of src/, its content, and what the linter says. */
const REFUSED = [
  ['core/plain.ts', "import { a } from '../run/a.js';", later],
  ['core/type.ts', "import type { A } from '../run/a.js';", later],
  ['core/bare.ts', "import '../run/a.js';", later],
  ['core/lazy.ts', "await import('../run/a.js');", later],
  ['core/template.ts', 'await import(`../run/${process.arch}.js`);', later],
  ['core/inline-type.ts', "type A = import('../run/a.js').A;", later],
  ['core/named.ts', "export { a } from '../run/a.js';", later],
  ['core/all.ts', "export * from '../run/a.js';", later],
  ['core/deep/detour.ts', "import '../../protocol/../run/a.js';", later],
  ['cli/api.ts', "import '../index.js';", 'cli/ may not import index.ts'],
  ['runner/core.ts', "import '../core/a.js';", 'runner/ may not import core/'],
  ['protocol/runner.ts', "import '../runner/a.js';", 'may import runner/'],
  ['cli/runner.ts', "import '../runner/a.js';", 'may import runner/'],
  ['sandbox/engine.ts', "import './docker/a.js';", 'may import sandbox/docker/'],
  ['attempt/hosts.ts', "import '../sandbox/docker/a.js';", 'may import sandbox/docker/'],
  ['attempt/attempt.ts', "import '../sandbox/docker/provider.js';", 'may import sandbox/docker/provider.ts'],
  ['maintenance/engine.ts', "import '../sandbox/docker/a.js';", 'may import sandbox/docker/'],
  ['sandbox/client.ts', "import type Docker from 'dockerode';", 'may import dockerode'],
  ['run/anthropic.ts', "import '@anthropic-ai/sdk/resources';", 'may import @anthropic-ai/sdk'],
  ['eval/openai.ts', "await import('openai');", 'may import openai'],
  ['cli/unlisted.ts', "import '../utils/a.js';", 'src/utils/a.ts has no place'],
  ['utils/a.ts', 'export const a = 1;', 'src/utils/a.ts has no place'],
  ['loose.ts', 'export const a = 1;', 'src/loose.ts has no place'],
];

const ALLOWED = [
  ['run/down.ts', "import '../core/a.js'; import './healing/a.js'; import 'node:fs'; export const a = 1;"],
  ['run/own-folder.ts', "import './cli/a.js'; import 'openai-like';"],
  ['runner/tools/a.ts', "import '../../protocol/a.js'; import '../a.js';"],
  ['library/a.ts', "import '../runner/a.js';"],
  ['testing/a.ts', "import '../runner/a.js';"],
  ['index.ts', "export * from './runner/a.js'; export * from './library/a.js';"],
  ['attempt/host.ts', "await import('../sandbox/docker/provider.js');"],
  ['maintenance/a.ts', "import '../sandbox/docker/maintenance.js';"],
  ['sandbox/docker/engine/a.ts', "import 'dockerode'; import '../a.js'; import '../../a.js';"],
  ['broker/providers/a.ts', "import 'openai'; import '@anthropic-ai/sdk';"],
];

let diagnostics;
const saidOf = (file) =>
  diagnostics
    .filter(({ filename, code }) => filename === `src/${file}` && code === 'imports(order)')
    .map(({ message }) => message);

beforeAll(async () => {
  using project = tempProject(
    Object.fromEntries([
      ...['.oxlintrc.json', 'scripts/lint-imports.mjs'].map((path) => [
        path,
        readFileSync(packagePath(path)),
      ]),
      ...[...REFUSED, ...ALLOWED].map(([file, content]) => [`src/${file}`, content]),
    ]),
  );
  const oxlint = packagePath('node_modules/.bin/oxlint');
  const { stdout } = await execa(oxlint, ['--format', 'json', 'src'], { cwd: project.root, reject: false });
  ({ diagnostics } = JSON.parse(stdout));
}, 240_000);

test.for(REFUSED)('refuses %s: %s', ([file, , message]) => {
  expect(saidOf(file)).toEqual([expect.stringContaining(message)]);
});

test.for(ALLOWED)('allows %s: %s', ([file]) => {
  expect(saidOf(file)).toEqual([]);
});
