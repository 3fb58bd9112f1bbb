import { once } from 'node:events';
import { mkdirSync, realpathSync } from 'node:fs';
import { createServer } from 'node:http';
import { join, resolve } from 'node:path';
import { type Logger, pino } from 'pino';
import { loadEnvironment } from '../../broker/environment.js';
import { EnvironmentError, EXIT } from '../../errors.js';
import { messageOf } from '../../protocol/error-details.js';
import { connectEngine } from '../../sandbox/engine/connect-engine.js';
import { withMachineLock } from '../../sandbox/engine/machine-lock.js';
import { Keys } from '../../server/keys.js';
import { loadPolicy } from '../../server/policy.js';
import { printableJson } from '../../terminal-text.js';
import { stateDirectory } from '../../user-directories.js';

export interface KeysFlags {
  root: string;
  json: boolean;
  data?: string;
}

export interface ServeFlags extends KeysFlags {
  port: number;
  host: string;
  policy?: string;
  redis?: string;
  concurrency: number;
}

export interface WorkerFlags extends KeysFlags {
  server: string;
  redis: string;
  healthPort?: number;
  concurrency: number;
}

const dataDirectory = ({ data }: KeysFlags, name: string): string =>
  data ? resolve(data) : join(stateDirectory(process.env), name);

export async function serveCommand(flags: ServeFlags): Promise<number> {
  const log = pino(process.stderr);
  const policy = loadPolicy(flags.policy);
  const env = await loadEnvironment(flags.root, process.env, policy.passEnv);
  const { startServer } = await import('../../server/start-server.js');
  await using server = await startServer({
    ...flags,
    policy,
    env,
    log,
    dataDirectory: dataDirectory(flags, 'server'),
  });
  const stopping = untilStopped(log);
  process.stdout.write(
    flags.json
      ? `${JSON.stringify({ formatVersion: 1, url: server.url })}\n`
      : `Listening on ${server.url}\n`,
  );
  await stopping;
  return EXIT.complete;
}

export async function workerCommand(flags: WorkerFlags): Promise<number> {
  const log = pino(process.stderr);
  const env = await loadEnvironment(flags.root, process.env);
  const [{ JobRunner }, { redisWorker }, { serverBase }] = await Promise.all([
    import('../../server/worker/job-runner.js'),
    import('../../server/redis-queue.js'),
    import('../../supervisor/remote/api-client.js'),
  ]);
  serverBase(flags.server);
  using runner = new JobRunner({ dataDirectory: dataDirectory(flags, 'worker'), env, log });
  // A worker without an engine would take jobs only to fail them.
  await connectEngine({ env, onProgress: (message) => log.info(message) });
  let isHealthy = (): boolean => false;
  if (flags.healthPort) await answerHealthChecks(flags.healthPort, () => isHealthy());
  await using worker = await redisWorker(
    flags.redis,
    flags.concurrency,
    (ticket) => runner.run(flags.server, ticket),
    log,
  );
  isHealthy = worker.isHealthy;
  const stopping = untilStopped(log);
  process.stdout.write(`Working for ${flags.server}\n`);
  await stopping;
  return EXIT.complete;
}

export async function keysCommand(
  action: 'create' | 'revoke' | 'list',
  name: string,
  flags: KeysFlags,
): Promise<number> {
  const folder = dataDirectory(flags, 'server');
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  const keys = new Keys(folder);
  const print = (document: object, text: string): void =>
    void process.stdout.write(flags.json ? `${printableJson({ formatVersion: 1, ...document })}\n` : text);
  // Without the lock, one command's write could bring back the key that another has just revoked.
  await withMachineLock(`keys ${realpathSync(folder)}`, {}, async () => {
    if (action === 'create') {
      const key = keys.create(name);
      return print({ name, key }, `${key}\n`);
    }
    if (action === 'revoke') keys.revoke(name);
    const list = keys.all().map((key) => ({ name: key.name, createdAt: key.createdAt }));
    print({ keys: list }, list.map((key) => `${key.name}\t${key.createdAt}\n`).join(''));
  });
  return EXIT.complete;
}

async function answerHealthChecks(port: number, isHealthy: () => boolean): Promise<void> {
  const server = createServer((_request, response) => response.writeHead(isHealthy() ? 200 : 503).end());
  await once(server.unref().listen(port, '127.0.0.1'), 'listening').catch((error: unknown) => {
    throw new EnvironmentError(
      `Cannot listen on port ${port}: ${messageOf(error)}. Choose another --health-port.`,
    );
  });
}

/** The first signal drains. A second exits at once, and the jobs that were running are taken up again. */
function untilStopped(log: Logger): Promise<void> {
  let isDraining = false;
  return new Promise((resolve) => {
    for (const name of ['SIGTERM', 'SIGINT']) {
      process.on(name, () => {
        if (isDraining) process.exit(EXIT.interrupted);
        isDraining = true;
        log.info('draining');
        resolve();
      });
    }
  });
}
