import { describe, expect, test } from 'vitest';
import { manifestProject } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';

const write = (path, content) => ({ tools: [{ name: 'write_file', input: { path, content } }] });
const bash = (command) => ({ tools: [{ name: 'bash', input: { command } }] });
const packageJson = (fields = {}) => JSON.stringify({ name: 'shop', type: 'module', ...fields }, null, 2);
const idOf = ({ firstUserText }) => /^# Plan for stream (\S+)/.exec(firstUserText)[1];

/** Each stream has its replies, and then says that it is done. */
async function scriptedModel(replies) {
  const mock = await mockAnthropic((request) => replies[idOf(request)]?.[request.turn] ?? 'Done.');
  return Object.assign(mock, {
    streams: () => [...new Set(mock.requests.map(idOf))].sort(),
    firstMessage: (id) => mock.requests.find((request) => idOf(request) === id)?.firstUserText ?? '',
    /** The part that the category calls for, without the errors and the files that every stream is shown. */
    context: (id) => /\n## Context\n(.*)\n## Your task\n/s.exec(mock.firstMessage(id))?.[1] ?? '',
  });
}

/** One stream for each fault, named after its category. Its fix stream mends the file in place with `sed`. */
async function expectHeals(faults, files) {
  const cases = Object.entries(faults);
  await using mock = await scriptedModel(
    Object.fromEntries(
      cases.flatMap(([id, { path, content, reply, mend }]) => [
        [id, [write(path, content), reply ?? 'Done.']],
        [`${id}-fix-1`, [bash(`sed -i 's|${mend[0]}|${mend[1]}|' ${path}`)]],
      ]),
    ),
  );
  const streams = Object.fromEntries(
    cases.map(([id, { path, verify = `node ${path}`, timeoutMs }]) => [
      id,
      { owns: [path], plan: `Write the ${id} module.`, verify, timeoutMs },
    ]),
  );
  using project = manifestProject({ execution: { combinedCheck: false }, streams }, files);

  const run = await project.run({ env: mock.env });

  expect([run.exitCode, mock.rejections], run.stderr).toEqual([0, []]);
  for (const [id, { path, content, mend, error, context }] of cases) {
    const fix = `${id}-fix-1`;
    expect(run.streams[id]).toMatchObject({
      status: 'complete',
      attempts: 2,
      filesChanged: [path],
      chain: [
        { id, status: 'failed', errorCategory: id },
        { id: fix, parentStreamId: id, status: 'complete' },
      ],
    });
    for (const part of [`Write the ${id} module.`, error, 'Fix only these errors'])
      expect(mock.firstMessage(fix)).toContain(part);
    for (const part of context) expect(mock.context(fix)).toContain(part);
    expect(project.read(path)).toBe(content.replace(...mend));
  }
}

describe.concurrent('a fix stream', () => {
  test('heals syntax, import, runtime, test, dependency, timeout, context and artifact failures', async () => {
    const faults = {
      timeout: {
        path: 'src/timeout.js',
        content: 'setInterval(() => {}, 1000);\n',
        mend: ['setInterval', 'setImmediate'],
        timeoutMs: 20_000,
        error: 'node src/timeout.js',
        context: ['The time limit is 20 s.'],
      },
      syntax: {
        path: 'src/syntax.js',
        content: 'const one = 1;\nconst two = (one + 1;\n',
        mend: ['+ 1', '+ 1)'],
        error: 'SyntaxError',
        context: ['> 2 | const two = (one + 1;'],
      },
      import: {
        path: 'src/import.js',
        content: "import { total as sum } from '../lib/prices.js';\nsum([]);\n",
        mend: ['total', 'sumOf'],
        error: "does not provide an export named 'total'",
        context: ['What lib/prices.js exports', 'sumOf(prices)'],
      },
      runtime: {
        path: 'src/runtime.js',
        content: "import { sumOf } from '../lib/prices.js';\nsumOf(null);\n",
        mend: ['null', '[]'],
        error: 'TypeError: Cannot read properties of null',
        context: ['> 2 |   return prices.reduce', '> 2 | sumOf(null);'],
      },
      test: {
        path: 'src/double.js',
        content: 'export const double = (n) => n + 2;\n',
        mend: ['+ 2', '+ n'],
        verify: 'node --test test/double.test.js',
        error: 'doubles a number',
        context: ['expected: 42', 'actual: 23', 'assert.equal(double(21), 42)'],
      },
      dependency: {
        path: 'src/dependency.js',
        content: "import path from 'pathe';\npath.join('a');\n",
        mend: ['pathe', 'node:path'],
        error: "Cannot find package 'pathe'",
        context: ['Not installed: pathe, because the install_dependencies strategy is off', '"name": "shop"'],
      },
      context: {
        path: 'src/context.js',
        content: "import { readFileSync } from 'node:fs';\nreadFileSync('rate.json');\n",
        mend: ['rate.json', 'data/rates.json'],
        error: 'ENOENT',
        context: ['data/rates.json', '"vat": 19'],
      },
      artifact: {
        path: 'src/artifact.js',
        content: "export const state = 'draft';\n",
        reply: '```orchex-artifact\n{ "operations": [{ "type": "edit" }] }\n```',
        mend: ['draft', 'final'],
        error: 'Operation 1 needs a "path"',
        context: ['The only paths that you may change\n```\nsrc/artifact.js', '"type": "create"'],
      },
    };
    await expectHeals(faults, {
      'package.json': packageJson(),
      'lib/prices.js': 'export function sumOf(prices) {\n  return prices.reduce((a, b) => a + b, 0);\n}\n',
      'data/rates.json': '{ "vat": 19 }\n',
      'test/double.test.js': `import assert from 'node:assert/strict';
import { test } from 'node:test';
import { double } from '../src/double.js';
test('doubles a number', () => assert.equal(double(21), 42));
`,
    });
  });

  test('heals what tsc and eslint find', async () => {
    const faults = {
      type: {
        path: 'src/admin.ts',
        content: "import type { User } from './user';\nexport const admin: User = { age: true };\n",
        mend: ['true', '40'],
        verify: 'npx tsc',
        error: 'error TS2322',
        context: ['Definition of User (src/user.ts:1)', 'age: number;'],
      },
      lint: {
        path: 'src/lint.js',
        content: 'export const isOne = (n) => n == 1;\n',
        mend: ['==', '==='],
        verify: 'npx eslint src/lint.js',
        error: "Expected '===' and instead saw '=='",
        context: ['Rules broken\n```\neqeqeq', "eqeqeq: 'error'", '> 1 | export const isOne'],
      },
    };
    await expectHeals(faults, {
      'package.json': packageJson({ devDependencies: { typescript: '5.6.3', eslint: '9.14.0' } }),
      'tsconfig.json': '{ "compilerOptions": { "noEmit": true, "lib": ["es5"], "types": [] } }',
      'eslint.config.js': "export default [{ rules: { eqeqeq: 'error' } }];\n",
      'src/user.ts': 'export interface User {\n  age: number;\n}\n',
    });
  });

  test('keeps its ownership, holds back dependents, and follows only healable failures', async () => {
    await using mock = await scriptedModel({
      price: [write('price.txt', 'wrong\n')],
      'price-fix-1': [bash('echo right > price.txt; echo changed > rules.txt; echo new > extra.txt')],
      hopeless: [write('hopeless.txt', '0\n')],
      'hopeless-fix-1': [bash('echo 1 >> hopeless.txt')],
      'hopeless-fix-2': [bash('echo 2 >> hopeless.txt')],
      spender: [bash('echo 1'), bash('echo 2')],
    });
    const streams = {
      price: { owns: ['price.txt'], plan: 'Set the price.', verify: ['grep right price.txt'] },
      label: { deps: ['price'], owns: ['label.txt'], commands: ['cp price.txt label.txt'] },
      hopeless: { owns: ['hopeless.txt'], plan: 'Count.', verify: ['paste -s -d , hopeless.txt; false'] },
      after: { deps: ['hopeless'], owns: ['after.txt'], plan: 'Go on.' },
      spender: { owns: ['spender.txt'], plan: 'Spend.', budget: { maxTurns: 1 } },
      toolless: { owns: ['toolless.txt'], plan: 'Check.', verify: ['no-such-program'] },
      unready: { owns: ['unready.txt'], plan: 'Start.', setup: ['sleep 60'], timeoutMs: 500 },
      scripted: { owns: ['scripted.txt'], commands: ['false'] },
    };
    using project = manifestProject(
      { execution: { combinedCheck: false }, streams },
      { 'rules.txt': 'kept\n' },
    );

    const run = await project.run({ env: mock.env });

    expect(run.exitCode, run.stderr).toBe(1);
    expect(run.streams).toMatchObject({
      price: { status: 'complete', attempts: 2, filesChanged: ['price.txt'] },
      label: { status: 'complete' },
      hopeless: { status: 'failed', attempts: 3, error: expect.stringContaining('0,1,2') },
      after: { status: 'blocked' },
      spender: { status: 'failed', attempts: 1, errorCategory: 'limit' },
      toolless: { status: 'failed', attempts: 1, errorCategory: 'environment' },
      unready: { status: 'failed', attempts: 1, errorCategory: 'timeout' },
      scripted: { status: 'failed', attempts: 1 },
    });
    expect(mock.streams().filter((id) => id.includes('-fix-'))).toEqual([
      'hopeless-fix-1',
      'hopeless-fix-2',
      'price-fix-1',
    ]);
    expect(mock.firstMessage('hopeless-fix-2').match(/## The goal/g)).toHaveLength(1);
    expect([project.read('label.txt'), project.read('rules.txt')]).toEqual(['right\n', 'kept\n']);
    expect([project.exists('extra.txt'), project.exists('hopeless.txt')]).toEqual([false, false]);
  });

  test.each([
    [{ ORCHEX_SELF_HEALING: 'false' }, 1, ['a']],
    [{ ORCHEX_MAX_HEALING_ATTEMPTS: '2' }, 1, ['a', 'a-fix-1']],
    [{ ORCHEX_MAX_HEALING_ATTEMPTS: 'many' }, 2, []],
  ])('obeys %j', async (env, exitCode, asked) => {
    await using mock = await scriptedModel({});
    using project = manifestProject({ streams: { a: { owns: ['a.txt'], plan: 'Try.', verify: ['false'] } } });

    const run = await project.run({ env: { ...mock.env, ...env } });

    expect([run.exitCode, mock.streams()], run.stderr).toEqual([exitCode, asked]);
  });

  test('gets a missing package installed only if its stream owns the package file', async () => {
    await using mock = await scriptedModel({
      owner: [write('owner.js', "import ms from 'ms';\nms('1h');\nundefinedName;\n")],
      'owner-fix-2': [bash('sed -i /undefinedName/d owner.js')],
      guest: [write('guest.js', "import 'picocolors';\n")],
      'guest-fix-1': [write('guest.js', "import 'node:util';\n")],
    });
    const streams = {
      owner: { owns: ['owner.js', 'package.json'], plan: 'Parse a duration.', verify: ['node owner.js'] },
      guest: { owns: ['guest.js'], plan: 'Print in colour.', verify: ['node guest.js'] },
    };
    using project = manifestProject(
      { metadata: { selfHealing: { strategies: ['install_dependencies'] } }, streams },
      { 'package.json': packageJson() },
    );

    const run = await project.run({ env: mock.env });

    expect(run.exitCode, run.stderr).toBe(0);
    expect(run.streams).toMatchObject({
      owner: { attempts: 3, filesChanged: ['owner.js', 'package.json'] },
      guest: { attempts: 2, filesChanged: ['guest.js'] },
    });
    expect(Object.keys(JSON.parse(project.read('package.json')).dependencies)).toEqual(['ms']);
    expect(mock.context('owner-fix-1')).toContain('An install was run for you: ms');
    expect(mock.context('guest-fix-1')).toContain(
      'Not installed: picocolors, because you do not own package.json',
    );
  });
});
