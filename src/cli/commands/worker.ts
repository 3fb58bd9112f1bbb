import { once } from 'node:events';
import { createServer } from 'node:http';
import { pino } from 'pino';
import { loadEnvironment } from '../../broker/dotenv.js';
import { EnvironmentError, EXIT } from '../../core/errors.js';
import { messageOf } from '../../protocol/error-details.js';
import { serverBase } from '../../remote/api-client.js';
import { diskComplaint, diskFault } from '../../server/disk-space.js';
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
  const folder = dataDirectory(flags, 'worker');
  using runner = new JobRunner({ dataDirectory: folder, env, log });
  // A worker without an engine would take jobs only to fail them.
  await runner.checkEngine();
  let complaint = (): string | undefined => 'It is starting.';
  if (flags.healthPort) await answerHealthChecks(flags.healthPort, () => complaint());
  await using worker = await redisWorker(
    flags.redis,
    flags.concurrency,
    { work: (ticket) => runner.run(flags.server, ticket), hasRoom: () => !diskFault(folder) },
    log,
  );
  complaint = () => worker.complaint() ?? diskComplaint(folder);
  const stopping = untilStopped(log);
  printReady(flags.json, { server: flags.server }, `Working for ${flags.server}`);
  await stopping;
  runner.drain();
  return EXIT.complete;
}

async function answerHealthChecks(port: number, complaint: () => string | undefined): Promise<void> {
  const server = createServer((_request, response) => {
    const reason = complaint();
    response.writeHead(reason ? 503 : 200).end(reason);
  });
  // A check that stalls must not keep the process alive.
  server.on('connection', (socket) => socket.unref());
  await once(server.unref().listen(port, '127.0.0.1'), 'listening').catch((error: unknown) => {
    throw new EnvironmentError(
      `Cannot listen on port ${port}: ${messageOf(error)}. Choose another --health-port.`,
    );
  });
}
