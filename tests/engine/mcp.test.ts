import { chmodSync, mkdirSync, symlinkSync } from 'node:fs';
import { Client } from '@modelcontextprotocol/sdk/client/index.js';
import { StdioClientTransport } from '@modelcontextprotocol/sdk/client/stdio.js';
import { describe, expect, test, vi } from 'vitest';
import { packagePath } from '../../src/core/directories.js';
import { bash, byPlan, requestAccess } from '../support/agent-project.js';
import { startCli } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';
import { tempProject } from '../support/temp-project.js';
import { containersOf, testEngine } from '../support/test-images.js';

const ACTIVE = '.orchex/active/manifest.yaml';

async function connect(project, mock, flags = []) {
  const client = new Client({ name: 'test', version: '1' });
  const errors = [];
  client.onerror = (error) => errors.push(error.message);
  const args = [packagePath('dist/cli.js'), '-C', project.root, 'mcp', ...flags];
  const env = { ...process.env, ORCHEX_PROVIDER: 'anthropic', ...mock.env };
  await client.connect(new StdioClientTransport({ command: process.execPath, args, env }));
  return {
    client,
    errors,
    /** The result, or the error's text. */
    async call(name, input = {}, options = {}): Promise<any> {
      const result = await client.callTool({ name, arguments: input }, undefined, options);
      return result.isError ? result.content[0].text : result.structuredContent;
    },
    [Symbol.asyncDispose]: () => client.close(),
  };
}

const example = {
  feature: 'user-auth',
  streams: {
    'auth-types': {
      name: 'Auth Type Definitions',
      owns: ['src/types/auth.ts'],
      plan: 'Define TypeScript interfaces: User, Session, AuthToken, LoginRequest, LoginResponse',
    },
    'auth-middleware': {
      name: 'Auth Middleware',
      owns: ['src/middleware/auth.ts'],
      reads: ['src/types/auth.ts'],
      deps: ['auth-types'],
      plan: 'Create Express middleware that validates JWT tokens from the Authorization header',
      verify: ['npx tsc --noEmit'],
    },
    'auth-tests': {
      name: 'Auth Tests',
      owns: ['tests/auth.test.ts'],
      reads: ['src/middleware/auth.ts', 'src/types/auth.ts'],
      deps: ['auth-middleware'],
      plan: 'Write vitest tests for the auth middleware. Test valid tokens, expired tokens, and missing headers.',
      verify: ['npx vitest run tests/auth.test.ts'],
    },
  },
};

/** A local package stands in for tsc and vitest, so that nothing is downloaded. */
const checkers = {
  '.gitignore': 'node_modules\n',
  'package.json': JSON.stringify({ name: 'app', devDependencies: { checkers: 'file:checkers' } }),
  'checkers/package.json': JSON.stringify({
    name: 'checkers',
    version: '1.0.0',
    bin: { tsc: 'check.js', vitest: 'check.js' },
  }),
  'checkers/check.js': `#!/usr/bin/env node\nrequire('fs').statSync(process.argv[3] ?? 'src/middleware/auth.ts');\n`,
};

describe.concurrent('the MCP server', () => {
  test('checks the active manifest with no work, and keeps the history behind the policy', async () => {
    using project = tempProject({ 'a.txt': 'a\n' }, { git: true });
    await using mock = await mockAnthropic([]);
    await using mcp = await connect(project, mock);
    const a = {
      owns: ['a.txt'],
      plan: 'Rewrite the file.',
      build: ['cp a.txt built'],
      verify: ['grep b built'],
    };

    expect(await mcp.call('init', { feature: 'f', sandbox: { history: true }, streams: { a } })).toContain(
      'policy key "history"',
    );
    await mcp.call('init', { feature: 'f', streams: { a } });

    expect(await mcp.call('execute', { check: true })).toMatchObject({
      status: 'failed',
      streams: { a: { commands: [{ exitCode: 0 }, { command: 'grep b built', exitCode: 1 }] } },
    });
    expect(mock.requests).toEqual([]);
  });

  test('runs three waves with progress, rolls one back, and archives the manifest', async () => {
    using project = tempProject(checkers, { git: true });
    chmodSync(project.path('checkers/check.js'), 0o755);
    await using mock = await mockAnthropic(({ firstUserText, turn }) => {
      const [path] = Object.values(example.streams).findLast(({ plan }) => firstUserText.includes(plan)).owns;
      return turn > 0
        ? 'Done.'
        : { tools: [{ name: 'write_file', input: { path, content: 'export {};\n' } }] };
    });
    await using mcp = await connect(project, mock);
    const names = (await mcp.client.listTools()).tools.map(({ name }) => name).join(' ');
    expect(names).toBe('init add_stream learn execute start status answer cancel complete rollback-stream');

    expect((await mcp.call('init', example)).waves).toEqual(Object.keys(example.streams).map((id) => [id]));
    const lines = [];
    const summary = await mcp.call(
      'execute',
      {},
      { onprogress: ({ message }) => lines.push(message), resetTimeoutOnProgress: true },
    );
    expect(summary.status, JSON.stringify(summary)).toBe('complete');
    expect(lines).toContain('[auth-types] landed 1 file');
    expect((await mcp.call('status')).run.runId).toBe(summary.runId);

    expect((await mcp.call('rollback-stream', { stream: 'auth-tests' })).filesChanged).toEqual([
      'tests/auth.test.ts',
    ]);
    expect([project.exists('tests/auth.test.ts'), project.exists('src/types/auth.ts')]).toEqual([
      false,
      true,
    ]);
    expect(project.read((await mcp.call('complete')).archived)).toContain('feature: user-auth');
    expect(await mcp.call('execute')).toContain('no active manifest');
    // Stray output is an error to the client. So is progress that it reads together with the result.
    expect(mcp.errors.filter((error) => !error.includes('unknown token'))).toEqual([]);
  });

  test('refuses what the policy does not grant, also in a manifest edited on disk', async () => {
    using project = tempProject(
      {
        '.gitignore': 'private/\n',
        'private/notes.md': 'mine',
        'policy.yaml': 'models: [anthropic/*]',
        'PLAN.md': '# Notes\n\n## Write the notes\n\nCreate `src/notes.ts`.\n',
      },
      { git: true },
    );
    project.git('config', 'core.hooksPath', 'hooks');
    await using mock = await mockAnthropic([]);
    await using mcp = await connect(project, mock, ['--policy', project.path('policy.yaml')]);
    const greedy = {
      plan: 'Work.',
      model: 'openai/gpt-5',
      owns: ['{a,.github}/ci.yml', '.env', 'private/', 'private/new.js', 'hooks/pre-commit'],
      sandbox: { passEnv: ['HOME'], include: ['private/'] },
    };
    const manifest = { feature: 'greedy', streams: { greedy } };
    const refusal = await mcp.call('init', manifest);
    for (const part of [
      '"models"',
      '"passEnv"',
      'sandbox.include',
      'unasked',
      '.env file',
      'private/, which is ignored',
      'private/new.js, which is ignored',
      'run by git',
    ])
      expect(refusal).toContain(part);
    for (const path of ['../PLAN.md', 'private/notes.md'])
      expect(await mcp.call('learn', { path })).toContain('inside the project');
    expect(project.exists(ACTIVE)).toBe(false);

    mkdirSync(project.path('.orchex'));
    symlinkSync(project.path('private'), project.path('.orchex/active'));
    expect(await mcp.call('learn', { path: 'PLAN.md' })).toContain('.orchex/active is a link');
    project.git('clean', '-fq', '.orchex');

    const [[learned]] = (await mcp.call('learn', { path: 'PLAN.md' })).waves;
    expect(await mcp.call('init', example)).toContain('archive it with complete');
    expect(await mcp.call('add_stream', { id: 'loop', deps: ['loop'] })).toContain('loop');
    expect((await mcp.call('add_stream', { id: 'next', deps: [learned] })).waves).toEqual([
      [learned],
      ['next'],
    ]);

    project.write(ACTIVE, JSON.stringify(manifest));
    expect(await mcp.call('execute')).toBe(refusal);
    expect(mock.requests).toEqual([]);
  });

  test('stops a run and ends when its client goes away', async () => {
    using project = tempProject({ [ACTIVE]: 'streams: { slow: { owns: [a.txt], plan: Write a.txt } }' });
    await using mock = await mockAnthropic([{ text: 'Thinking it over', hang: true }]);
    // The official client would follow the end of its input with a signal.
    const server = startCli(['-C', project.root, 'mcp'], { env: mock.env, stdin: 'pipe' });
    server.stdin.write(
      '{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"execute","arguments":{}}}\n',
    );
    await vi.waitFor(() => expect(mock.requests).toHaveLength(1), 55_000);
    server.stdin.end();
    expect((await server).exitCode).toBe(0);
    const { stdout } = await startCli(['-C', project.root, 'status', '--json']);
    expect(JSON.parse(stdout)).toMatchObject({ status: 'interrupted', finishedAt: expect.any(String) });
    const engine = await testEngine();
    await vi.waitFor(async () => expect(await containersOf(engine, server.pid)).toEqual([]), 30_000);
  });

  test('starts a run, which a caller polls, answers, cancels and gives feedback to', async () => {
    using project = tempProject({ 'b.txt': '', 'c.txt': '' }, { git: true });
    const needs = (path) => requestAccess({ paths: [path], reason: 'The plan needs it.' });
    const replies = [
      needs('.husky/pre-commit'),
      needs('b.txt'),
      needs('c.txt'),
      bash('echo b > b.txt'),
      'Done.',
    ];
    await using mock = await mockAnthropic(
      byPlan({ Write: [...replies, bash('echo more >> b.txt'), 'More.'] }),
    );
    await using mcp = await connect(project, mock);
    await mcp.call('init', { feature: 'f', streams: { s: { owns: ['a.txt'], plan: 'Write the files.' } } });
    const until = (expected) =>
      vi.waitFor(
        async () => expect((await mcp.call('status', { waitSeconds: 50 })).run).toMatchObject(expected),
        300_000,
      );
    const asksFor = (path) => until({ streams: { s: { approval: { access: { paths: [path] } } } } });

    expect(await mcp.call('start')).toMatchObject({ status: 'in_progress' });
    await asksFor('b.txt');
    expect(mock.requests[1].lastUserText).toMatch(/Not granted: .*\.husky\/pre-commit/);
    expect(await mcp.call('start')).toContain('A run is in progress');
    await mcp.call('answer', { stream: 's', grant: true });
    await asksFor('c.txt');

    await mcp.call('cancel');
    expect(await mcp.call('answer', { stream: 's', grant: false })).toContain('Give a "reason"');
    expect(await mcp.call('answer', { stream: 's', grant: false, reason: 'Not that.' })).toMatchObject({
      status: 'in_progress',
    });
    await until({ status: 'complete' });
    expect(mock.requests[3].lastUserText).toContain('Not that.');

    const more = await mcp.call(
      'execute',
      { feedback: { stream: 's', message: 'Add more.' } },
      { timeout: 300_000 },
    );
    expect([more.status, project.read('b.txt')]).toEqual(['complete', 'b\nmore\n']);
  });

  test('cancels a run, and leaves approval to a person', async () => {
    using project = tempProject({}, { git: true });
    await using mock = await mockAnthropic([{ text: 'Thinking it over', hang: true }]);
    await using mcp = await connect(project, mock);
    await mcp.call('init', { feature: 'slow', streams: { slow: { owns: ['a.txt'], plan: 'Write a.txt' } } });
    const cancel = new AbortController();
    const running = mcp.call('execute', {}, { signal: cancel.signal });
    await vi.waitFor(() => expect(mock.requests).toHaveLength(1), 55_000);
    expect(await mcp.call('complete')).toContain('A run is in progress');
    cancel.abort();
    await expect(running).rejects.toThrow(/abort/i);
    await mcp.call('complete');
    expect((await mcp.call('status')).run.status).toBe('interrupted');

    const streams = { rules: { owns: ['.gitignore'], commands: ['echo out > .gitignore'] } };
    await mcp.call('init', { feature: 'rules', streams });
    expect((await mcp.call('execute')).status).toBe('awaiting_approval');
    expect((await mcp.call('execute')).status).toBe('awaiting_approval');
    expect(await mcp.call('rollback-stream', { stream: 'rules' })).toContain('no verified changes');
    expect(project.exists('.gitignore')).toBe(false);
    expect((await startCli(['-C', project.root, 'approve'])).exitCode).toBe(0);
    expect(project.read('.gitignore')).toBe('out\n');
  });
});
