import { describe, expect, test, vi } from 'vitest';
import { manifestProject, printed } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';
import { startRedis, startWorker } from '../support/redis.js';
import { startServe } from '../support/server.js';
import { canMount, smallDisk } from '../support/small-disk.js';

const eventually = (check) => vi.waitFor(check, { timeout: 90_000, interval: 100 });
const health = async (server) => (await server.call('GET', '/health')).status;

/** An agent that fills `disk` while its first call is answered, and then appends a line. */
function agentThatFills(disk) {
  let isFirst = true;
  return mockAnthropic(({ turn }) => {
    if (isFirst) disk.fill();
    isFirst = false;
    return turn === 0 ? { tools: [{ name: 'bash', input: { command: 'echo one >> notes.txt' } }] } : 'Done.';
  });
}

const notesProject = () =>
  manifestProject(
    { streams: { agent: { owns: ['notes.txt'], plan: 'Write the notes.' } } },
    { 'notes.txt': 'zero\n' },
  );

describe.runIf(canMount).concurrent('a disk that fills during a job', () => {
  test("without Redis, the job goes on once the server's disk has room", async () => {
    using disk = await smallDisk();
    await using mock = await agentThatFills(disk);
    await using server = await startServe({ args: ['--data', disk.root], env: mock.env });
    using project = notesProject();
    const complained = printed(server.process, '"msg":"disk full"');
    const running = project.run({ args: ['--remote', server.url], env: server.clientEnv });
    await complained;
    expect(await health(server)).toBe(503);

    disk.free();
    const run = await running;
    expect(run, run.stderr).toMatchObject({ exitCode: 0 });
    expect(run.stderr).not.toContain('was lost');
    expect([project.read('notes.txt'), await health(server)]).toEqual(['zero\none\n', 200]);
  });

  test("a full worker hands the job back, tells the job's user, and takes it again once it has room", async () => {
    using disk = await smallDisk();
    await using mock = await agentThatFills(disk);
    await using redis = await startRedis();
    await using server = await startServe({ args: ['--redis', redis.url] });
    await using worker = await startWorker(server, redis, { env: mock.env, data: disk.root });
    using project = notesProject();
    const running = project.cli(['run', '--remote', server.url], { env: server.clientEnv });
    await printed(running, 'A worker is out of disk space. Cannot write /');
    // The worker frees its cache, which here is too little.
    await eventually(async () => expect([await worker.health(), await health(server)]).toEqual([503, 200]));

    disk.free();
    const { exitCode, stderr } = await running;
    expect(exitCode, stderr).toBe(0);
    expect(stderr).not.toContain('was lost');
    expect([project.read('notes.txt'), await worker.health()]).toEqual(['zero\none\n', 200]);
  });
});
