/** The job queue on Redis, through BullMQ: the server's end and a worker's end. */
import { Queue, Worker } from 'bullmq';
import { Redis } from 'ioredis';
import type { Logger } from 'pino';
import { EnvironmentError, UsageError } from '../core/errors.js';
import { messageOf } from '../protocol/error-details.js';
import type { JobQueue, Ticket } from './dispatcher.js';

const QUEUE = 'orchex-sandbox';
/** When a worker dies its lock expires, and within two checks BullMQ gives the job to another worker. */
const TAKEOVER = { lockDuration: 10_000, stalledInterval: 4000, maxStalledCount: 100 };
/** The server repeats a refused ticket every 5 s, so a refusal that is older than this is over. */
const REFUSAL_HOLDS_MS = 12_000;
const REDIS_IS_AWAY = 'Redis does not answer.';
/** How long a worker that lacks room takes no ticket. It then takes one, to tell that job's user why it waits. */
const REST_MS = 30_000;
const ROOM_CHECK_MS = 1000;

export async function redisQueue(url: string, log: Logger): Promise<JobQueue> {
  const connection = await connect(url, { enableOfflineQueue: false }, log);
  const queue = new Queue<Ticket>(QUEUE, { connection }).on('error', () => {});
  let refusedAt = 0;
  return {
    async add(tickets) {
      const jobs = tickets.map((data) => ({
        name: 'job',
        data,
        opts: { jobId: data.jobId, removeOnComplete: true, removeOnFail: true },
      }));
      try {
        await queue.addBulk(jobs);
        refusedAt = 0;
      } catch (error) {
        // Redis stays connected, but refuses writes, when its own disk or memory is full.
        if (connection.status === 'ready') {
          refusedAt = Date.now();
          log.error({ reason: messageOf(error) }, 'Redis refuses jobs');
        }
        throw error;
      }
    },
    complaint() {
      if (connection.status !== 'ready') return REDIS_IS_AWAY;
      return Date.now() - refusedAt < REFUSAL_HOLDS_MS ? 'Redis refuses jobs.' : undefined;
    },
    async [Symbol.asyncDispose]() {
      await queue.close();
      connection[Symbol.dispose]();
    },
  };
}

/** Disposing it takes no more jobs, and waits for those that run. */
export async function redisWorker(
  url: string,
  concurrency: number,
  { work, hasRoom }: { work: (ticket: Ticket) => Promise<void>; hasRoom: () => boolean },
  log: Logger,
): Promise<AsyncDisposable & Pick<JobQueue, 'complaint'>> {
  const connection = await connect(url, { enableOfflineQueue: true }, log);
  const running = new Set<Promise<void>>();
  let isDraining = false;
  let restsUntil = 0;
  async function take({ data }: { data: Ticket }): Promise<void> {
    // A fetch that was under way can bring one more ticket. The server queues it again.
    if (isDraining) return;
    const done = work(data).finally(() => running.delete(done));
    running.add(done);
    await done;
    if (restsUntil > 0 || hasRoom()) return;
    // Otherwise it would keep taking tickets from the workers that have room.
    restsUntil = Date.now() + REST_MS;
    await worker.pause(true);
  }
  const waking = setInterval(() => {
    if (restsUntil === 0 || (Date.now() < restsUntil && !hasRoom())) return;
    restsUntil = 0;
    void worker.resume();
  }, ROOM_CHECK_MS);
  const worker = new Worker<Ticket>(QUEUE, take, { connection, concurrency, ...TAKEOVER });
  worker.on('error', (error) => log.debug({ error: error.message }, 'queue error'));
  return {
    complaint: () =>
      isDraining ? 'It is draining.' : connection.status === 'ready' ? undefined : REDIS_IS_AWAY,
    async [Symbol.asyncDispose]() {
      isDraining = true;
      clearInterval(waking);
      // BullMQ's own wait for running jobs needs Redis, and the jobs do not, so they are awaited here.
      await worker.pause(true);
      await Promise.all(running);
      await worker.close(connection.status !== 'ready');
      connection[Symbol.dispose]();
    },
  };
}

async function connect(
  url: string,
  options: { enableOfflineQueue: boolean },
  log: Logger,
): Promise<Redis & Disposable> {
  const address = URL.parse(url);
  if (!/^rediss?:$/.test(address?.protocol ?? ''))
    throw new UsageError('--redis takes an address such as redis://host:6379.');
  let isClosed = false;
  const redis = new Redis(url, {
    ...options,
    lazyConnect: true,
    maxRetriesPerRequest: null,
    // BullMQ copies this connection, and may reconnect its copy after it was closed. That would keep the process alive.
    retryStrategy: () => (isClosed ? null : 1000),
  });
  let lastError: unknown;
  redis.on('error', (error) => (lastError = error));
  try {
    await redis.connect();
  } catch (error) {
    redis.disconnect();
    throw new EnvironmentError(
      `Redis at ${address!.host} does not answer: ${messageOf(lastError ?? error)}. Start it, or correct --redis.`,
    );
  }
  redis.on('reconnecting', () => log.warn('Redis does not answer. Trying again.'));
  return Object.assign(redis, {
    [Symbol.dispose](): void {
      isClosed = true;
      redis.disconnect();
    },
  });
}
