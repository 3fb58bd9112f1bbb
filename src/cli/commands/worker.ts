import { once } from 'node:events';
import { createServer } from 'node:http';
import { pino } from 'pino';
import { loadEnvironment } from '../../broker/dotenv.js';
import { EnvironmentError, EXIT } from '../../core/errors.js';
import { messageOf } from '../../protocol/error-details.js';
import { serverBase } from '../../remote/api-client.js';
import { redisWorker } from '../../server/redis-queue.js';
import { JobRunner } from '../../server/worker/worker.js';
import { printReady } from '../terminal.js';
import { dataDirectory, type DataFlags, untilStopped } from './server.js';

interface WorkerFlags extends DataFlags {
  server: string;
  redis: string;
  healthPort?: number;
  concurrency: number;
}

export async function workerCommand(flags: WorkerFlags): Promise<number> {
  const log = pino(process.stderr);
  const env = await loadEnvironment(flags.root, process.env);
  serverBase(flags.server);
  using runner = new JobRunner({ dataDirectory: dataDirectory(flags, 'worker'), env, log });
  // A worker without an engine would take jobs only to fail them.
  await runner.checkEngine();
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
  printReady(flags.json, { server: flags.server }, `Working for ${flags.server}`);
  await stopping;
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
