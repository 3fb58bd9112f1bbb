import { equal, ok } from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { packagePath } from '../../src/core/directories.ts';
import { compare } from '../compare.mjs';
import { runEdits } from '../our-run.mjs';
import { interleave, timed } from '../sampling.mjs';

const HEALTH_LIMIT_MS = 200;
const HEALTH_INTERVAL_MS = 25;
const IDLE_CHECKS = 20;

/** The client, a new server and its worker all share this machine, so the remote run gains no cores and waits for no network. */
export async function remote(bench) {
  const project = await bench.generate(bench.remoteFiles);
  const health = { idle: [], busy: [] };
  const edits = [{ path: project.owned }];
  async function forgetProject() {
    await bench.removeLayers();
    rmSync(join(project.root, '.orchex'), { recursive: true, force: true });
  }
  async function firstLocalRun() {
    await forgetProject();
    return (await runEdits(bench, project, edits)).ms;
  }
  async function firstRemoteRun() {
    await forgetProject();
    await using server = await startServer(bench);
    health.idle.push(await slowestHealth(server, (checks) => checks < IDLE_CHECKS));
    let isRunning = true;
    const running = runEdits({ ...bench, timedEnv: server.env }, project, edits, {
      args: ['--remote', server.url],
    });
    const [run, slowest] = await Promise.all([
      running.finally(() => (isRunning = false)),
      slowestHealth(server, () => isRunning),
    ]);
    health.busy.push(slowest);
    const sent = run.events().map(({ message }) => /^Sent (\d+) of/.exec(message ?? '')?.[1]);
    ok(Number(sent.find(Boolean)) >= bench.remoteFiles, 'Not every file was sent.');
    return run.ms;
  }
  const [remotely, locally] = await interleave(
    Math.ceil(bench.repeats / 5),
    [firstRemoteRun, firstLocalRun],
    { warmUps: 0 },
  );
  const slowest = compare(
    "The server's slowest `/health` answer in it",
    health.busy,
    'when idle',
    health.idle,
  );
  return [
    compare(`The first \`run --remote\`, ${project.label}`, remotely, 'the first local run', locally, {
      atMost: 3,
    }),
    { ...slowest, target: `under ${HEALTH_LIMIT_MS} ms`, met: Math.max(...health.busy) < HEALTH_LIMIT_MS },
  ];
}

async function startServer({ timedEnv, newRoot }) {
  const folder = newRoot();
  const env = { ...timedEnv, ORCHEX_API_KEY: `orchex_sk_${randomUUID()}`, no_proxy: '127.0.0.1' };
  const args = ['-C', folder, 'serve', '--port', '0', '--data', join(folder, 'data'), '--json'];
  const server = spawn(process.execPath, [packagePath('dist/cli.js'), ...args], { env });
  let log = '';
  server.stderr.on('data', (chunk) => (log += chunk));
  const closed = once(server, 'close');
  const [ready] = await Promise.race([once(server.stdout, 'data'), closed]);
  ok(Buffer.isBuffer(ready), `The server did not start: ${log}`);
  return {
    url: JSON.parse(ready).url,
    env,
    async [Symbol.asyncDispose]() {
      server.kill();
      await closed;
      rmSync(folder, { recursive: true, force: true });
    },
  };
}

async function slowestHealth({ url }, goesOn) {
  const check = async () => {
    const response = await fetch(`${url}/health`);
    equal(response.status, 200, await response.text());
  };
  // The first call loads this process's HTTP client.
  await check();
  let slowest = 0;
  for (let checks = 0; goesOn(checks); checks++) {
    slowest = Math.max(slowest, (await timed(check)).ms);
    await sleep(HEALTH_INTERVAL_MS);
  }
  return slowest;
}
