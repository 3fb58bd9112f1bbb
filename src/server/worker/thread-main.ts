// What runs in a `RunnerThread`.
import { parentPort, workerData } from 'node:worker_threads';
import { type Level, pino } from 'pino';
import type { ThreadOptions, ThreadReply, ThreadRequest } from './runner-thread.js';
import { JobRunner } from './worker.js';

const server = parentPort!;
const reply = (message: ThreadReply): void => server.postMessage(message);

// The server's logger adds the time and the process, and decides what is shown.
const log = pino(
  { base: null, timestamp: false, formatters: { level: (level) => ({ level }) } },
  {
    write(line) {
      const { level, ...fields } = JSON.parse(line) as { level: Level };
      reply({ type: 'log', level, fields });
    },
  },
);
const runner = new JobRunner({ ...(workerData as ThreadOptions), log });

server.on('message', async (request: ThreadRequest) => {
  if (request.type === 'drain') return runner.drain();
  await runner.run(request.server, request.ticket);
  reply({ type: 'done', jobId: request.ticket.jobId });
});
