import { setMaxListeners } from 'node:events';
import { mkdirSync, realpathSync } from 'node:fs';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import type { Logger } from 'pino';
import { EnvironmentError, UsageError } from '../errors.js';
import { formatHostPort } from '../protocol/allow-rule.js';
import { messageOf } from '../protocol/error-details.js';
import { tryMachineLock } from '../sandbox/engine/machine-lock.js';
import { BlobVault } from './blob-vault.js';
import { createApp } from './create-app.js';
import { Dispatcher, tokenSecret } from './dispatcher.js';
import { embeddedQueue } from './job-queue.js';
import { JobStore } from './job-store.js';
import { Keys } from './keys.js';
import type { Policy } from './policy.js';
import type { ServerState } from './server-state.js';
import { startWebhooks } from './webhooks.js';
import { JobRunner } from './worker/job-runner.js';

const EXPIRY_CHECK_MS = 600_000;

export interface ServerOptions {
  host: string;
  port: number;
  dataDirectory: string;
  policy: Policy;
  /** Without it the queue is in this process, and so is a worker. */
  redis?: string;
  concurrency: number;
  env: Record<string, string>;
  log: Logger;
}

type Server = AsyncDisposable & { url: string };

/** Disposing it drains: running jobs finish, and queued ones wait for the next start. */
export async function startServer(options: ServerOptions): Promise<Server> {
  const { dataDirectory, env } = options;
  const keys = new Keys(dataDirectory, env.ORCHEX_API_KEY?.trim());
  if (keys.all().length === 0)
    throw new UsageError(
      'A server never starts without a key. Set ORCHEX_API_KEY, or run: orchex-sandbox keys create NAME',
    );
  mkdirSync(dataDirectory, { recursive: true, mode: 0o700 });
  // Two names for one folder must take one lock.
  const unlock = await tryMachineLock(`server ${realpathSync(dataDirectory)}`);
  if (!unlock)
    throw new EnvironmentError(
      `Another server is using ${dataDirectory}. Stop it, or give this one its own --data.`,
    );
  try {
    const { url, stop } = await listen(keys, options);
    return { url, [Symbol.asyncDispose]: () => stop().finally(unlock) };
  } catch (error) {
    await unlock();
    throw error;
  }
}

async function listen(keys: Keys, options: ServerOptions): Promise<{ url: string; stop(): Promise<void> }> {
  const { dataDirectory, policy, env, log } = options;
  const jobs = new JobStore(join(dataDirectory, 'jobs'));
  const secret = tokenSecret(dataDirectory);
  let ownUrl = '';
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);
  const runner =
    options.redis === undefined
      ? new JobRunner({ dataDirectory: join(dataDirectory, 'worker'), env, log })
      : undefined;
  const queue = runner
    ? embeddedQueue(options.concurrency, (ticket) => runner.run(ownUrl, ticket))
    : await (await import('./redis-queue.js')).redisQueue(options.redis!, log);
  // This process was their worker.
  if (runner)
    for (const job of jobs.open()) if (job.status === 'running') jobs.update(job, { status: 'pending' });
  const dispatcher = new Dispatcher(secret, jobs, queue);
  const state: ServerState = {
    policy,
    keys,
    jobs,
    vault: new BlobVault(join(dataDirectory, 'blobs')),
    dispatcher,
    log,
    closing: closing.signal,
  };
  const expiry = setInterval(
    () => void expire(state),
    Math.min(EXPIRY_CHECK_MS, policy.retentionHours * 3_600_000),
  );
  const app = await createApp(state);

  async function stop(): Promise<void> {
    dispatcher[Symbol.dispose]();
    clearInterval(expiry);
    await queue[Symbol.asyncDispose]();
    runner?.[Symbol.dispose]();
    closing.abort();
    await app.close();
  }

  try {
    await expire(state);
    await app.listen({ host: options.host, port: options.port });
  } catch (error) {
    await stop();
    throw new EnvironmentError(
      `Cannot listen on ${formatHostPort(options.host, options.port)}: ${messageOf(error)}. Choose another --port or --host.`,
    );
  }
  const { address, port } = app.server.address() as AddressInfo;
  ownUrl = `http://${formatHostPort({ '0.0.0.0': '127.0.0.1', '::': '::1' }[address] ?? address, port)}`;
  startWebhooks(state);
  dispatcher.requeue();
  return { url: ownUrl, stop };
}

async function expire({ jobs, vault, policy, log }: ServerState): Promise<void> {
  const before = Date.now() - policy.retentionHours * 3_600_000;
  try {
    for (const { id, endedAt = Infinity } of jobs.all()) if (endedAt < before) jobs.remove(id);
    // An open job's files were last used shortly before it was submitted.
    await vault.expire(Math.min(before, (jobs.open()[0]?.createdAt ?? Infinity) - 86_400_000));
  } catch (error) {
    log.error({ err: error }, 'expiry failed');
  }
}
