import { cpSync, readFileSync, symlinkSync } from 'node:fs';
import { transform } from 'esbuild';
import { execa } from 'execa';
import { describe, expect, test } from 'vitest';
import { packagePath } from '../../src/core/directories.js';
import { connectMcpServer } from '../../src/runner/project/mcp-client.js';
import { manifestProject } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';
import { tempProject } from '../support/temp-project.js';

const write = (path) => ({ name: 'write_file', input: { path, content: 'Written.' } });
const outputsOf = (request) => request.lastToolResults.map(({ output }) => output);

/** Runs examples/library/<name>.ts in an empty project, against the built package. */
async function runExample(name, replies = []) {
  const source = readFileSync(packagePath(`examples/library/${name}.ts`));
  const { code } = await transform(source, { loader: 'ts', target: 'node20' });
  using program = tempProject({ 'main.mjs': code, 'node_modules/.keep': '' });
  symlinkSync(packagePath('.'), program.path('node_modules/orchex-sandbox'));
  symlinkSync(packagePath('node_modules/zod'), program.path('node_modules/zod'));
  using project = tempProject();
  await using mock = await mockAnthropic(replies);
  const { stdout } = await execa('node', [program.path('main.mjs')], { cwd: project.root, env: mock.env });
  return { stdout, requests: mock.requests };
}

describe.concurrent('the examples', () => {
  test('run', async () => {
    const { stdout } = await runExample('run', [{ tools: [write('NOTES.md')] }, 'Done.']);
    expect(stdout).toBe('Done.\nThe run is complete.');
  });

  test('sandbox', async () => {
    expect((await runExample('sandbox')).stdout).toContain('+Hello from the sandbox.\nDiscarded: stray.txt');
  });

  test('hooks', async () => {
    const tools = [{ name: 'ticket', input: { id: 7 } }, write('NOTES.md')];
    const { stdout, requests } = await runExample('hooks', [{ tools }, 'Done.']);
    expect(stdout).toBe('ticket: ok\nwrite_file: ok\nThe run is complete.');
    expect(requests[0].system).toContain('British English');
    expect(outputsOf(requests[1])[0]).toContain('exports are CSV');
  });

  test('graph-test', async () => {
    expect((await runExample('graph-test')).stdout).toContain('It is sunny in Oslo.');
  });

  test('tools', async () => {
    const define = (term) => ({ name: 'glossary_define', input: { term } });
    const tools = [define('gate'), define('moat'), { name: 'count_words', input: { text: 'a b c' } }];
    await using mock = await mockAnthropic([{ tools: [...tools, write('TERMS.md')] }, 'Done.']);
    using project = manifestProject({});
    cpSync(packagePath('examples/tools'), project.root, { recursive: true });

    const result = await project.run({ env: mock.env });

    expect(result.exitCode, result.stderr).toBe(0);
    expect(outputsOf(mock.requests[1]).slice(0, 3)).toEqual([
      'The check that a change touches only owned files.',
      'The tool failed: The glossary has no "moat".',
      '3',
    ]);
  });
});

describe.concurrent('an MCP server', () => {
  const server = readFileSync(packagePath('examples/tools/glossary-server.mjs'), 'utf8');

  test('that ends is explained, at its start and during a call, and odd names are made valid', async () => {
    const odd = server
      .replace('[define]', `['a.b', 'a/b', 'c.d', 'x'.repeat(70)].map((name) => ({ ...define, name }))`)
      .replace('terms.get(term)', `(console.error('uid ' + process.getuid()), process.exit(1))`);
    await using mock = await mockAnthropic([{ tools: [{ name: 'odd_c_d', input: {} }] }, 'Done.']);
    const stream = (mcp) => ({ plan: 'Look.', continueOnError: true, tools: { mcp } });
    const streams = {
      dies: stream({ odd: { command: 'node odd.mjs' } }),
      missing: stream({ none: { command: 'no-such-server' } }),
    };
    using project = manifestProject({ streams }, { 'odd.mjs': odd });

    const result = await project.run({ env: mock.env });

    expect(result.streams.missing.error).toMatch(/"none" has ended while starting.*no-such-server/s);
    expect(mock.requests[0].toolNames.filter((name) => name.startsWith('odd_')).toSorted()).toEqual(
      [/^odd_a_b_\w{8}$/, /^odd_a_b_\w{8}$/, /^odd_c_d$/, /^odd_x{51}_\w{8}$/].map((name) =>
        expect.stringMatching(name),
      ),
    );
    expect(outputsOf(mock.requests[1])).toEqual([
      'The MCP server "odd" has ended when asked for c.d.\nIts stderr:\nuid 10001',
    ]);
  });

  test('that does not answer is given up on', async () => {
    // It ends when the test is done with it, at the second call.
    const mute = server.replace(
      'if (id === undefined)',
      `if (params?.name === 'quit') process.exit(); if (id === undefined || method === 'tools/call')`,
    );
    using project = tempProject({ 'mute.mjs': mute });
    const launch = { name: 'mute', cwd: project.root, startTimeoutMs: 60_000, callTimeoutMs: 100 };

    await expect(
      connectMcpServer({ ...launch, command: 'cat >/dev/null', startTimeoutMs: 100 }),
    ).rejects.toThrow('did not answer within 0.1 s while starting');
    const connection = await connectMcpServer({ ...launch, command: 'node mute.mjs' });
    await expect(connection.call('define', {})).rejects.toThrow('within 0.1 s when asked for define');
    await connection.call('quit', {}).catch(() => {});
  });
});
