import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { manifestProject } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';
import { startRedis, startWorker } from '../support/redis.js';
import { startServe } from '../support/server.js';

const bash = (command) => ({ tools: [{ name: 'bash', input: { command } }] });
const eventually = (check) => vi.waitFor(check, { timeout: 90_000, interval: 100 });

/** An agent that appends two lines. Its second reply waits for `release`. */
async function heldAgent() {
  let release;
  const released = new Promise((resolve) => (release = resolve));
  const mock = await mockAnthropic(async ({ turn }) => {
    if (turn === 1) await released;
    return turn < 2 ? bash(`echo ${['one', 'two'][turn]} >> notes.txt`) : 'Done.';
  });
  return Object.assign(mock, { release, turns: () => mock.requests.map(({ turn }) => turn) });
}

/** Resolves with the id of the job whose first turn the server has saved. */
function checkpointedJob(server) {
  return eventually(() => {
    const id = readdirSync(server.home.path('data/jobs')).find((name) => {
      const file = `data/jobs/${name}/checkpoint.json`;
      return server.home.exists(file) && server.home.read(file).includes('"role":"tool"');
    });
    expect(id).toBeDefined();
    return id;
  });
}

describe.concurrent('a server with Redis and workers', () => {
  test('when a worker is killed, another goes on from the checkpoint, and the result lands once', async () => {
    await using mock = await heldAgent();
    await using redis = await startRedis();
    await using server = await startServe({ args: ['--redis', redis.url] });
    await using first = await startWorker(server, redis, { env: mock.env });
    await using second = await startWorker(server, redis, { env: mock.env });
    using project = manifestProject(
      {
        streams: {
          agent: { owns: ['notes.txt'], plan: 'Write the notes.' },
          side: { owns: ['side.txt'], commands: ['echo side >> side.txt'] },
          join: {
            deps: ['agent', 'side'],
            owns: ['all.txt'],
            commands: ['cat notes.txt side.txt >> all.txt'],
          },
        },
      },
      { 'notes.txt': 'zero\n' },
    );
    const running = project.run({ args: ['--remote', server.url], env: server.clientEnv });
    const jobId = await checkpointedJob(server);
    await eventually(() => expect(mock.turns()).toEqual([0, 1]));
    const [holder, other] = first.started().includes(jobId) ? [first, second] : [second, first];

    holder.process.kill('SIGKILL');
    const killedAt = Date.now();
    await eventually(() => expect(other.started()).toContain(jobId));
    console.log(`Taken over ${((Date.now() - killedAt) / 1000).toFixed(1)} s after the kill.`);
    mock.release();
    const run = await running;

    expect(run, run.stderr).toMatchObject({ exitCode: 0, streams: { agent: { attempts: 1 } } });
    expect(project.read('notes.txt')).toBe('zero\none\ntwo\n');
    expect(project.read('all.txt')).toBe('zero\none\ntwo\nside\n');
    expect([mock.turns(), mock.rejections]).toEqual([[0, 1, 1, 2], []]);
    expect((await server.call('GET', '/metrics')).body).toContain(
      'orchex_jobs_total{status="completed"} 3\n',
    );
  });

  test('jobs outlive an emptied Redis and a killed server, and SIGTERM lets a job finish', async () => {
    await using mock = await heldAgent();
    await using redis = await startRedis();
    await using server = await startServe({ args: ['--redis', redis.url] });
    await using worker = await startWorker(server, redis, { env: mock.env, concurrency: 1 });
    const submit = async (streamId) =>
      (await server.call('POST', '/api/v1/execute', { json: { streamId, prompt: 'Write.' } })).body.jobId;
    const health = async () => [(await server.call('GET', '/health')).status, await worker.health()];
    const completed = (id) =>
      eventually(async () =>
        expect((await server.call('GET', `/api/v1/job/${id}`)).body).toMatchObject({
          status: 'completed',
          artifact: { operations: [{ path: 'notes.txt', content: 'one\ntwo\n' }] },
        }),
      );
    const held = await submit('held');
    await checkpointedJob(server);
    const queued = await submit('queued');

    await redis.stop();
    await eventually(async () => expect(await health()).toEqual([503, 503]));
    const duringOutage = await submit('during-outage');
    await redis.start();
    await eventually(async () => expect(await health()).toEqual([200, 200]));
    await using next = await startWorker(server, redis, { env: mock.env });
    await eventually(() => expect(next.started().sort()).toEqual([queued, duringOutage].sort()));
    await eventually(() => expect(mock.turns().filter((turn) => turn === 1)).toHaveLength(3));

    await server.restart();
    worker.process.kill('SIGTERM');
    await eventually(async () => expect(await worker.health()).toBe(503));
    const duringDrain = await submit('during-drain');
    mock.release();
    expect((await worker.process).exitCode).toBe(0);

    for (const id of [held, queued, duringOutage, duringDrain]) await completed(id);
    expect(worker.started()).toEqual([held]);
    expect(mock.turns().sort()).toEqual([0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2]);
  });

  test('a worker drains, and a server stops, while Redis is away', async () => {
    await using mock = await heldAgent();
    await using redis = await startRedis();
    await using server = await startServe({ args: ['--redis', redis.url] });
    await using worker = await startWorker(server, redis, { env: mock.env });
    await server.call('POST', '/api/v1/execute', { json: { streamId: 'held', prompt: 'Write.' } });
    const jobId = await checkpointedJob(server);

    await redis.stop();
    await eventually(async () => expect(await worker.health()).toBe(503));
    // Past BullMQ's wait for a job, after which it makes a new connection.
    await sleep(8000);
    worker.process.kill('SIGTERM');
    mock.release();

    await eventually(() => expect(worker.process.exitCode).toBe(0));
    expect((await server.call('GET', `/api/v1/job/${jobId}`)).body.status).toBe('completed');
    server.process.kill('SIGTERM');
    await eventually(() => expect(server.process.exitCode).toBe(0));
  });
});
