import { readdirSync, readFileSync } from 'node:fs';
import { execa } from 'execa';
import { describe, expect, test } from 'vitest';
import * as z from 'zod';
import { packagePath } from '../../src/core/directories.js';
import { createSandbox, run, tool } from '../../src/index.js';
import { manifestProject } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';
import { tempProject } from '../support/temp-project.js';

const call = (name, input) => ({ tools: [{ name, input }] });
const notes = { owns: ['notes.txt'], plan: 'Write the notes.' };

describe.concurrent('the library', () => {
  test('run gives events, asks for approval, and calls host tools and hooks', async () => {
    await using mock = await mockAnthropic([
      {
        tools: [
          { name: 'ticket', input: { id: 7 } },
          { name: 'bash', input: { command: 'rm -rf /' } },
          { name: 'write_file', input: { path: 'notes.txt', content: 'x' } },
        ],
      },
      'Done.',
    ]);
    using project = tempProject();
    const ticket = tool({
      name: 'ticket',
      description: 'Reads a ticket.',
      input: z.object({ id: z.number() }),
      run: ({ id }, { state }) => `${id} ${process.pid} ${state.messages.length}`,
    });
    const seen = [];
    const started = run(
      { approval: 'always', streams: { notes } },
      {
        root: project.root,
        env: { ...process.env, ...mock.env },
        tools: [ticket],
        approve: ({ text }) => (seen.push(text), { approved: true }),
        hooks: {
          beforeModel: (request) => ({ ...request, system: 'From the hook.' }),
          beforeTool({ name }) {
            if (name === 'bash') throw new Error('No shell today.');
          },
          onGraphEnd: ({ messages }, { threadId }) => seen.push(`${threadId} ended after ${messages.length}`),
        },
      },
    );

    const events = [];
    for await (const event of started) events.push(event);

    expect((await started.result).status).toBe('complete');
    expect([events[0].type, events.at(-1).type]).toEqual(['run_started', 'run_finished']);
    expect(events.flatMap((event) => (event.type === 'text_delta' ? event.text : [])).join('')).toBe('Done.');
    expect(mock.requests[1].system).toBe('From the hook.');
    expect(mock.requests[1].lastToolResults.slice(0, 2).map(({ output }) => output)).toEqual([
      `7 ${process.pid} 2`,
      'The call was refused: No shell today.',
    ]);
    expect(seen).toEqual(['notes ended after 4', expect.stringContaining('+x')]);
    expect(project.read('notes.txt')).toBe('x');
  });

  test('a validator refuses a model call, an abort interrupts, and a bad manifest throws from the loop', async () => {
    await using mock = await mockAnthropic(() => (controller.abort(), { text: 'Hm', hang: true }));
    using project = tempProject();
    const controller = new AbortController();
    const options = { root: project.root, env: { ...process.env, ...mock.env } };
    const validators = [() => Promise.reject(new Error('Not on Fridays.'))];

    expect(
      (await run({ streams: { notes } }, { ...options, hooks: { validators } }).result).streams.notes.error,
    ).toContain('Not on Fridays.');
    expect(mock.requests).toEqual([]);
    const gateway = { streams: { other: { commands: 'true', sandbox: { modelGateway: true } } } };
    await expect(run(gateway, { ...options, hooks: { validators } }).result).rejects.toThrow('cannot see');
    expect((await run({ streams: { notes } }, { ...options, signal: controller.signal }).result).status).toBe(
      'interrupted',
    );
    await expect(run({ streams: 1 }, options)[Symbol.asyncIterator]().next()).rejects.toThrow('streams');
  });

  test('createSandbox gives commands, files and an artifact, and leaves the project alone', async () => {
    using project = tempProject({ 'mine.txt': 'old\n', 'locked.txt': 'locked\n' }, { git: true });
    await using sandbox = await createSandbox({ root: project.root, owns: ['mine.txt'] });
    const large = Buffer.alloc(2 * 1024 * 1024, 7);

    await sandbox.writeFile('mine.txt', 'new\n');
    await sandbox.writeFile('scratch/large', large);

    expect((await sandbox.readFile('scratch/large')).equals(large)).toBe(true);
    expect(String((await sandbox.exec('cat mine.txt')).stdout)).toBe('new\n');
    await expect(sandbox.writeFile('locked.txt', '')).rejects.toMatchObject({ code: 'EACCES' });
    await expect(sandbox.deleteFile('locked.txt')).rejects.toMatchObject({ code: 'EPERM' });
    await expect(sandbox.readFile('none')).rejects.toMatchObject({ code: 'ENOENT' });
    const artifact = await sandbox.artifact();
    expect(artifact).toMatchObject({ filesChanged: ['mine.txt'], discarded: ['scratch/large'] });
    expect(String(artifact.patch)).toContain('-old\n+new');
    expect((await sandbox.exec('true')).exitCode).toBe(0);
    expect(project.git('status', '--porcelain', '--ignored')).toBe('');
  });

  test("createSandbox's signal leaves neither its store nor its connection behind", async () => {
    using project = tempProject({ 'project/a.txt': '', 'temporary/kept': '' });
    const program = `import { createSandbox } from ${JSON.stringify(packagePath('dist/index.js'))};
      const interrupt = new AbortController();
      await createSandbox({ root: 'project', signal: interrupt.signal });
      interrupt.abort();`;

    await execa(process.execPath, ['--input-type=module', '-e', program], {
      cwd: project.root,
      env: { TMPDIR: project.path('temporary') },
      timeout: 120_000,
    });

    expect(readdirSync(project.path('temporary'))).toEqual(['kept']);
  });

  test("a project's tools run in the sandbox, chosen by tag", async () => {
    const source = `import { CommandError, tool } from 'orchex-sandbox';
      import { z } from 'zod';
      export const whoami = tool({ name: 'whoami', description: 'Says who.', tags: ['read'], input: z.object({ loud: z.boolean() }),
        run({ loud }: { loud: boolean }) {
          console.log('This must not break the channel.');
          if (loud) throw new CommandError('Too loud.', 'LOUD', false);
          return { uid: process.getuid(), cwd: process.cwd() };
        } });`;
    await using mock = await mockAnthropic([
      { tools: [false, true].map((loud) => ({ name: 'whoami', input: { loud } })) },
      'Done.',
    ]);
    const streams = {
      notes: { ...notes, tools: { tags: ['read'], use: ['write_file'] } },
      broken: { plan: 'Nothing.', tools: { modules: ['none.js'] } },
    };
    using project = manifestProject({ tools: { modules: ['./tools.ts'] }, streams }, { 'tools.ts': source });

    const result = await project.run({ env: mock.env });

    expect(result.streams.broken.error).toMatch(/cannot be loaded: none.js/);
    expect(mock.requests[0].toolNames.toSorted()).toEqual([
      'code_search',
      'give_up',
      'list_files',
      'read_file',
      'request_access',
      'whoami',
      'write_file',
    ]);
    expect(mock.requests[1].lastToolResults.map(({ output }) => output)).toEqual([
      '{"uid":10001,"cwd":"/workspace"}',
      'LOUD: Too loud.',
    ]);
  });

  test("the example's own graph plans, acts and is reviewed, and resumes after a kill", async () => {
    const replies = [
      call('write_file', { path: 'notes.txt', content: 'too early' }),
      'I will add a line.',
      call('bash', { command: 'echo one >> notes.txt' }),
      'Added.',
      'It needs a second line.',
      call('bash', { command: 'echo two >> notes.txt' }),
      'Added another.',
      'killed',
      'APPROVE',
    ];
    await using mock = await mockAnthropic(() => {
      const reply = replies.shift();
      return reply === 'killed' ? (cli.kill('SIGKILL'), { text: 'Hm', hang: true }) : reply;
    });
    const files = { 'agent.ts': readFileSync(packagePath('examples/agents/plan-act-review.ts')) };
    using project = manifestProject({ streams: { notes: { ...notes, agent: './agent' } } }, files);
    const cli = project.cli(['run'], { env: mock.env });
    await cli;

    const result = await project.run({ env: mock.env });

    expect([result.exitCode, mock.rejections, replies], result.stderr).toEqual([0, [], []]);
    expect([project.read('notes.txt'), result.streams.notes.summary]).toEqual([
      'one\ntwo\n',
      'Added another.',
    ]);
  });
});
