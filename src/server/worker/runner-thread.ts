import { Worker } from 'node:worker_threads';
import type { Level, Logger } from 'pino';
import { packagePath } from '../../core/directories.js';
import type { Ticket } from '../dispatcher.js';
import type { JobRunnerOptions } from './worker.js';

export type ThreadOptions = Omit<JobRunnerOptions, 'log'>;

export type ThreadRequest = { type: 'run'; server: string; ticket: Ticket } | { type: 'drain' };

export type ThreadReply =
  { type: 'done'; jobId: string } | { type: 'log'; level: Level; fields: Record<string, unknown> };

/**
 * A server's own worker. It has a thread to itself, since preparing a large project computes for seconds on end, and
 * the server must answer meanwhile. An uncaught error in the thread ends the process, as one in the server does.
 */
export class RunnerThread implements AsyncDisposable {
  readonly #thread: Worker;
  readonly #running = new Map<string, () => void>();

  constructor({ log, ...workerData }: ThreadOptions & { log: Logger }) {
    this.#thread = new Worker(packagePath('dist', 'runner-thread.js'), { workerData });
    this.#thread.on('message', (reply: ThreadReply) => {
      if (reply.type === 'log') return log[reply.level](reply.fields);
      this.#running.get(reply.jobId)?.();
      this.#running.delete(reply.jobId);
    });
  }

  /** As `JobRunner.run`. */
  run(server: string, ticket: Ticket): Promise<void> {
    return new Promise((resolve) => {
      this.#running.set(ticket.jobId, resolve);
      this.#send({ type: 'run', server, ticket });
    });
  }

  drain(): void {
    this.#send({ type: 'drain' });
  }

  /** Call it once no job runs. */
  async [Symbol.asyncDispose](): Promise<void> {
    await this.#thread.terminate();
  }

  #send(request: ThreadRequest): void {
    this.#thread.postMessage(request);
  }
}
