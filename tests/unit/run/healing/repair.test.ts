import { spawnSync } from 'node:child_process';
import { describe, expect, test } from 'vitest';
import { planRepair } from '../../../../src/run/healing/repair.js';
import { hashOf } from '../../../../src/workspace/blob-store.js';
import { tempProject } from '../../../support/temp-project.js';

function repair(category, output, files, { changed = {}, stream = {}, strategies = [], failure = {} } = {}) {
  const blobs = new Map();
  const entryOf = (text) => {
    const content = Buffer.from(text);
    blobs.set(hashOf(content), content);
    return { type: 'file', hash: hashOf(content), size: content.length };
  };
  const base = new Map(Object.entries(files).map(([path, text]) => [path, entryOf(text)]));
  return planRepair({
    stream: { owns: ['src/'], reads: [], timeoutMs: 5000, sandbox: { visibility: 'repo' }, ...stream },
    goal: 'Add the thing.',
    failure: { category, message: '`check` failed.', evidence: [{ command: 'check', output }], ...failure },
    base,
    artifact: Object.entries(changed).map(([path, text]) => ({
      path,
      before: base.get(path) ?? null,
      after: entryOf(text),
    })),
    source: { open: ({ hash }) => blobs.get(hash) },
    strategies,
  });
}

const contextOf = ({ brief }) => /## Context\n(.*)## Your task/s.exec(brief)?.[1] ?? '';

describe('the context', () => {
  test.each([
    ['app/(shop)/[id] x/page.tsx(2,5): error TS1005', 'app/(shop)/[id] x/page.tsx'],
    ['    at run (file:///workspace/src/a%20b.js:2:7)', 'src/a b.js'],
    ['  File "/workspace/pkg/a.py", line 2, in run', 'pkg/a.py'],
    [' --> src/main.rs:2:9', 'crates/cli/src/main.rs'],
    ['./main.go:2:1: undefined: x', 'main.go'],
  ])("shows the failed attempt's lines for %s", async (output, path) => {
    const planned = await repair(
      'runtime',
      output,
      { [path]: 'old\nold\n' },
      { changed: { [path]: 'one\ntwo\n' } },
    );
    expect(contextOf(planned)).toContain('  1 | one\n> 2 | two');
  });

  test('follows types through imports, re-exports and other types', async () => {
    const context = contextOf(
      await repair(
        'type',
        "src/a.ts(2,14): error TS2322: Type 'number' is not assignable to type 'string'.",
        {
          'src/a.ts':
            "import type { User } from './model/index.js';\nexport const user: User = { name: 1 };\n",
          'src/model/index.ts': "export * from './user.js';\n",
          'src/model/user.ts':
            "export interface User {\n  name: string;\n  role?: Role;\n}\ntype Role =\n  | 'admin';\nexport interface Unused {}\n",
        },
      ),
    );
    expect(context).toContain('export interface User {\n  name: string;\n  role?: Role;\n}');
    expect(context).toContain("type Role =\n  | 'admin';");
    expect(context).not.toContain('Unused');
  });

  test.each([
    [
      "Error: Cannot find module '/workspace/src/helper.js' imported from /workspace/src/a.js",
      'lib/helpers.js',
    ],
    [`src/a.js(1,10): error TS2305: Module '"../lib/helpers"' has no exported member 'x'.`, 'lib/helpers.js'],
    ["ImportError: cannot import name 'x' from 'pkg.tools' (/workspace/pkg/tools.py)", 'pkg/tools.py'],
    ["ModuleNotFoundError: No module named 'pkg.tool'", 'pkg/tools.py'],
  ])('lists the real exports for %s', async (output, path) => {
    const files = {
      'src/a.js': '',
      'lib/helpers.js': 'export function realName(a) {\n  return a;\n}\n',
      'pkg/tools.py': 'def realName(a):\n    return a\n',
    };
    const context = contextOf(await repair('import', output, files));
    expect(context).toMatch(new RegExp(`### .* ${path}`));
    expect(context).toContain('realName(a)');
  });

  test("holds only the linter's part of a shared settings file", async () => {
    const context = contextOf(
      await repair('lint', 'a.py:1:8: F401 [*] `os` imported but unused', {
        'a.py': 'import os\n',
        'pyproject.toml': '[project]\nname = "shop"\n[tool.ruff.lint]\nselect = ["F"]\n',
      }),
    );
    expect(context).toContain('### Rules broken\n```\nF401\n');
    expect(context).toContain('select = ["F"]');
    expect(context).not.toContain('shop');
  });

  test('tells an attempt that overflowed to read less', async () => {
    const failure = { message: "The model's context window is full.", evidence: undefined };
    expect(contextOf(await repair('context', '', {}, { failure }))).toContain('Read less');
  });

  test('has nothing from outside the project, or from a file that the stream cannot see', async () => {
    const files = { 'src/a.js': 'mine\n', 'other/b.js': 'theirs\n', 'index.js': 'root\n' };
    const output = `src/a.js:1\nother/b.js:1\n${import.meta.filename}:1\n../index.js:1\nnode_modules/x/index.js:1`;
    const shown = async (visibility) =>
      contextOf(await repair('runtime', output, files, { stream: { sandbox: { visibility } } })).match(
        /> 1 .*/g,
      );
    expect(await shown('repo')).toEqual(['> 1 | mine', '> 1 | theirs']);
    expect(await shown('declared')).toEqual(['> 1 | mine']);
  });
});

describe('the errors', () => {
  test('are bounded, plain, and cannot close their fence', async () => {
    const { brief } = await repair(
      'test',
      `\x1b[31mfirst\x1b[0m\n\`\`\`\n${'😀a.b '.repeat(100_000)}\nlast`,
      {},
    );
    expect(brief.length).toBeLessThan(20_000);
    expect(brief).toMatch(/````\nfirst\n```\n.*characters left out.*last\n````/s);
    expect(brief).not.toMatch(/\p{Surrogate}/u);
  });

  test.each(['approval', 'review', 'consensus'])('are the reason, after a rejection at %s', async (stage) => {
    const failure = { stage, message: 'Rejected:\nHash the password.', evidence: undefined };
    const { brief } = await repair('lint', '', {}, { failure });
    expect(brief).toMatch(
      /rejected the change.*Add the thing.*## The reason.*Hash the password.*Fix only that/s,
    );
    expect(brief).not.toContain('rule');
  });
});

describe('a missing package', () => {
  const output = "Error: Cannot find package 'ms' imported from /workspace/web/a.js";
  const files = { 'package.json': '{}', 'web/package.json': '{}', 'web/a.js': '' };
  const allowed = { strategies: ['install_dependencies'], stream: { owns: ['web/'] } };

  test.each([
    [{}, /^\(cd \.\/web && npm install .*--ignore-scripts .*--no-package-lock 'ms'\)/],
    [{ 'pnpm-lock.yaml': '' }, /pnpm add --ignore-scripts .*'ms'/],
    [{ 'yarn.lock': '' }, /yarn add --ignore-scripts .*'ms'/],
    [{ 'yarn.lock': '__metadata:\n  version: 8\n' }, /yarn add --mode=skip-build 'ms'/],
  ])("is installed by the project's manager, with %j", async (lockfile, command) => {
    const stream = { owns: ['web/', ...Object.keys(lockfile)] };
    const { install } = await repair('dependency', output, { ...files, ...lockfile }, { ...allowed, stream });
    expect(install).toEqual([expect.stringMatching(command)]);
  });

  test('is not installed where the lockfile could not land with it', async () => {
    const { brief, install } = await repair('dependency', output, { ...files, 'yarn.lock': '' }, allowed);
    expect(install).toEqual([]);
    expect(brief).toContain('you do not own yarn.lock');
  });

  test.each([
    [{ strategies: [] }, 'strategy is off'],
    [{ stream: { owns: ['web/a.js', 'package.json'] } }, 'you do not own web/package.json'],
    [{ changed: { 'web/package.json': '{' } }, 'web/package.json is not valid'],
  ])('is not installed with %j', async (options, reason) => {
    const { brief, install } = await repair('dependency', output, files, { ...allowed, ...options });
    expect(install).toEqual([]);
    expect(brief).toContain(reason);
  });

  test('that cannot be installed does not keep the fix stream from running', async () => {
    const { install } = await repair('dependency', output, files, allowed);
    const { status, stderr } = spawnSync('/bin/sh', ['-ec', install[0]], {
      env: { PATH: '/none' },
      encoding: 'utf8',
    });
    expect([status, stderr]).toEqual([0, expect.stringContaining('Could not install ms.')]);
  });

  test('is appended to requirements.txt once, on a line of its own', async () => {
    const requirements = { 'requirements.txt': 'six' };
    using project = tempProject(requirements);
    const { install } = await repair(
      'dependency',
      "ModuleNotFoundError: No module named 'dateutil'",
      requirements,
      {
        ...allowed,
        stream: { owns: ['requirements.txt'] },
      },
    );
    const script = ['python3() { echo "$@"; }', ...install, ...install].join('\n');
    const { stdout } = spawnSync('/bin/sh', ['-ec', script], { cwd: project.root, encoding: 'utf8' });
    expect(stdout).toMatch(/-m pip install .*--only-binary :all: python-dateutil/);
    expect(project.read('requirements.txt')).toBe('six\npython-dateutil\n');
  });

  test.each(['--global', 'a;id', 'user/repo#main', 'x.tgz'])('is never %s', async (name) => {
    const { install } = await repair('dependency', `Error: Cannot find package '${name}'`, files, {
      ...allowed,
      stream: { owns: ['**'] },
    });
    expect(install).toEqual([]);
  });
});
