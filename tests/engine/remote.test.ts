import { readdirSync } from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import { CloudExecutor } from '../../src/index.js';
import { manifestProject } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';
import { SERVER_KEY, startServe } from '../support/server.js';

const bash = (command) => ({ thinking: 'Next.', tools: [{ name: 'bash', input: { command } }] });
const agent = { owns: ['notes.txt'], plan: 'Write the notes.', verify: ['grep two notes.txt'] };

describe.concurrent('a server with its own worker', () => {
  test('runs a manifest for a client that has no engine and no model key, heals, and is sent only what changed', async () => {
    await using mock = await mockAnthropic([
      bash('echo one > notes.txt; echo x > locked.txt'),
      'Done.',
      'Yes.',
      bash('echo two >> notes.txt'),
      'Fixed.',
    ]);
    await using server = await startServe({ env: mock.env });
    const copy = {
      deps: ['agent'],
      owns: ['copy.bin'],
      commands: ['cat notes.txt locked.txt > copy.bin'],
      verify: ['test -s copy.bin'],
    };
    using project = manifestProject(
      { streams: { agent, copy } },
      { 'locked.txt': 'locked\n', 'other.txt': 'other\n' },
    );
    const remote = (...args) =>
      project.run({ args: ['--remote', server.url, ...args], env: server.clientEnv });

    const run = await remote();

    expect(run, run.stderr).toMatchObject({
      exitCode: 0,
      streams: { agent: { attempts: 2, refusedWrites: ['locked.txt'], verify: [{ exitCode: 0 }] } },
    });
    expect(run.tokensUsed.output).toBeGreaterThan(0);
    expect(project.read('copy.bin')).toBe('one\ntwo\nlocked\n');
    expect(project.record('transcripts/agent-fix-1.jsonl')).toContain('Fixed.');

    project.write('locked.txt', 'edited\n');
    expect((await remote('--stream', 'copy')).stderr).toContain("Sent 1 of the snapshot's 5 files");
    expect(project.read('copy.bin')).toBe('one\ntwo\nedited\n');

    project.setManifest({ sandbox: { passEnv: ['HOME'] }, streams: { copy: { ...copy, deps: [] } } });
    expect(await remote()).toMatchObject({
      exitCode: 2,
      stderr: expect.stringContaining('sandbox.passEnv HOME is not granted'),
    });
    const wrongKey = await project.run({
      args: ['--remote', server.url],
      env: { ...server.clientEnv, ORCHEX_API_KEY: 'orchex_sk_wrong_key' },
    });
    expect(wrongKey).toMatchObject({ exitCode: 3, stderr: expect.stringContaining('ORCHEX_API_KEY') });
  });

  test("shows the progress of a large project's way to the server and on to its worker", async () => {
    await using server = await startServe();
    const files = Array.from({ length: 1000 }, (_, index) => [`many/${index}.txt`, `${index}\n`]);
    const sum = { owns: ['sum.txt'], commands: ['cat many/* | sort -u | wc -l > sum.txt'] };
    using project = manifestProject({ streams: { sum } }, Object.fromEntries(files));

    const { exitCode, stderr } = await project.run({ args: ['--remote', server.url], env: server.clientEnv });

    expect(exitCode, stderr).toBe(0);
    expect(project.read('sum.txt')).toBe('1000\n');
    expect(stderr).toMatch(/Sending 100\d files .*: 0%[^]*: 100%[^]*Fetching 100\d files .*: 100%/);
    expect(project.record('events.jsonl')).toContain('"transfer":{"direction":"download"');
  });

  test("passes a granted variable whose value is part of a stream's id, and never one that holds a model key", async () => {
    await using mock = await mockAnthropic([bash('echo $STAGE; echo two > notes.txt'), 'Done.']);
    const env = { ...mock.env, STAGE: 'production' };
    await using server = await startServe({ env, policy: { passEnv: ['STAGE', 'ANTHROPIC_API_KEY'] } });
    const streams = {
      'production-config': { ...agent, sandbox: { passEnv: ['STAGE'] } },
      leak: { commands: ['true'], sandbox: { passEnv: ['ANTHROPIC_API_KEY'] } },
    };
    using project = manifestProject({ streams });

    const run = await project.run({ args: ['--remote', server.url], env: server.clientEnv });

    expect(run.streams, run.stderr).toMatchObject({
      'production-config': { status: 'complete' },
      leak: { status: 'failed', error: expect.stringContaining('holds a model key') },
    });
    expect(project.record('transcripts/production-config.jsonl')).not.toContain('\\nproduction');
  });

  test('a bare prompt runs in an empty workspace, and a timeout cancels it', async () => {
    await using mock = await mockAnthropic(({ firstUserText, turn }) =>
      firstUserText.includes('Wait')
        ? { text: 'Hm', hang: true }
        : turn === 0
          ? bash('mkdir src; echo hi > src/hello.ts')
          : 'Made it.',
    );
    await using server = await startServe({ env: mock.env });
    const executor = new CloudExecutor(server.url, SERVER_KEY);
    const request = {
      prompt: 'Create src/hello.ts',
      model: 'claude-sonnet-4-20250514',
      maxTokens: 16_384,
      streamId: 'hello world',
    };

    expect(await executor.execute(request)).toMatchObject({
      success: true,
      rawResponse: 'Made it.',
      artifact: {
        streamId: 'hello world',
        status: 'complete',
        filesChanged: ['src/hello.ts'],
        operations: [{ type: 'create', path: 'src/hello.ts', content: 'hi\n' }],
      },
    });
    expect(mock.requests[0].body.max_tokens).toBe(16_384);
    expect(await executor.execute({ ...request, prompt: 'Wait.', timeoutMs: 1500 })).toMatchObject({
      success: false,
      error: 'Cloud execution timed out after 1500ms (job cancelled)',
    });
  });

  test.for(['server', 'client', 'Ctrl-C'])(
    'a job outlives the end of the %s, and no turn is paid for twice',
    async (victim) => {
      let isInterrupted = false;
      await using mock = await mockAnthropic(async ({ turn }) => {
        if (turn === 1 && !isInterrupted) {
          isInterrupted = true;
          const { body } = await waitForCheckpoint();
          if (victim === 'server') void server.restart();
          else cli.kill(victim === 'client' ? 'SIGKILL' : 'SIGINT');
          if (victim !== 'client') return { text: body.status, hang: true };
        }
        return turn < 2 ? bash(`echo ${['one', 'two'][turn]} >> notes.txt`) : 'Done.';
      });
      await using server = await startServe({ env: mock.env });
      using project = manifestProject({ streams: { agent } });
      const options = { args: ['--remote', server.url], env: server.clientEnv };
      const cli = project.cli(['run', ...options.args], { ...options, forceKillAfterDelay: false });
      const waitForCheckpoint = async () => {
        const [jobId] = readdirSync(server.home.path('data/jobs'));
        await vi.waitFor(
          () => expect(server.home.read(`data/jobs/${jobId}/checkpoint.json`)).toContain('"role":"tool"'),
          30_000,
        );
        return server.call('GET', `/api/v1/job/${jobId}`);
      };

      await cli;
      const run = await project.run(options);

      expect([run.exitCode, mock.rejections], run.stderr).toEqual([0, []]);
      expect(project.read('notes.txt')).toBe('one\ntwo\n');
      expect(mock.requests.map(({ turn }) => turn)).toEqual(victim === 'client' ? [0, 1, 2] : [0, 1, 1, 2]);
    },
  );
});
