import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import * as z from 'zod';
import { MAX_TIMER_MS } from '../protocol/command.js';
import { ApiClient, ApiError, type RetryConfig } from './api-client.js';
import {
  type ExecuteBody,
  hasJobEnded,
  jobSchema,
  type JobView,
  logPageSchema,
  submittedSchema,
} from './wire-job.js';

export interface CloudExecutorConfig extends RetryConfig {
  pollIntervalMs: number;
  maxPollIntervalMs: number;
  timeoutMs: number;
}

export const DEFAULT_CLOUD_CONFIG: Readonly<CloudExecutorConfig> = {
  pollIntervalMs: 1000,
  maxPollIntervalMs: 10_000,
  timeoutMs: 660_000,
  maxRetries: 5,
  retryBaseDelayMs: 1000,
  retryMaxDelayMs: 30_000,
  jitterFactor: 0.1,
};

const POLL_GROWTH = 1.5;
const CANCEL_MS = 5000;
const NO_SUCH_ROUTE = [404, 405, 501];

export interface FollowOptions {
  timeoutMs: number;
  /** Time in the queue does not count towards the timeout. */
  countsFromStart?: boolean;
  signal?: AbortSignal;
  onEvent?(event: unknown): void;
  /** How to read the job, where that is not this server's full form. */
  schema?: z.ZodType<JobView>;
}

/** Submits jobs and follows them to their end. */
export class JobClient {
  readonly api: ApiClient;

  constructor(
    url: string,
    key: string,
    private readonly config: CloudExecutorConfig,
    env?: Record<string, string>,
  ) {
    this.api = new ApiClient(url, key, config, env);
  }

  /** It takes no signal: a submission that was cut off could leave a job that nobody can cancel. */
  async submit(body: ExecuteBody): Promise<string> {
    const headers = { 'idempotency-key': randomUUID() };
    return (await this.api.json(submittedSchema, 'POST', '/execute', { json: body, headers })).jobId;
  }

  status(jobId: string, signal?: AbortSignal, schema: z.ZodType<JobView> = jobSchema): Promise<JobView> {
    return this.api.json(schema, 'GET', `/job/${jobId}`, { signal });
  }

  /** Cancels the job on a timeout or an abort. The first gives a failed job, and the second throws. */
  async follow(jobId: string, options: FollowOptions): Promise<JobView> {
    const { timeoutMs, schema = jobSchema } = options;
    const timeout = new AbortController();
    const signal = options.signal ? AbortSignal.any([options.signal, timeout.signal]) : timeout.signal;
    const startClock = (): NodeJS.Timeout =>
      setTimeout(() => timeout.abort(), Math.min(timeoutMs, MAX_TIMER_MS));
    let clock = options.countsFromStart ? undefined : startClock();
    try {
      await this.#followLog(jobId, signal, (event) => {
        clock ??= startClock();
        options.onEvent?.(event);
      });
      clock ??= startClock();
      return await this.#pollStatus(jobId, signal, schema);
    } catch (error) {
      if (!signal.aborted) throw error;
      const patience = AbortSignal.timeout(CANCEL_MS);
      await this.api.json(z.unknown(), 'POST', `/job/${jobId}/cancel`, { signal: patience }).catch(() => {});
      options.signal?.throwIfAborted();
      const job = await this.status(jobId, patience, schema).catch(() => undefined);
      // Not every server marks a job as cancelled, so only a success counts as an end in time.
      if (job?.status === 'completed') return job;
      const message = `Cloud execution timed out after ${timeoutMs}ms (job cancelled)`;
      return {
        status: 'failed',
        error: message,
        failure: { category: 'timeout', message },
        tokensUsed: job?.tokensUsed ?? { input: 0, output: 0 },
      };
    } finally {
      clearTimeout(clock);
    }
  }

  async #pollStatus(jobId: string, signal: AbortSignal, schema: z.ZodType<JobView>): Promise<JobView> {
    const pace = this.#pace();
    for (;;) {
      const job = await this.api.json(schema, 'GET', `/job/${jobId}`, { signal, onRetry: pace.backOff });
      if (hasJobEnded(job)) return job;
      await sleep(pace.intervalMs, undefined, { signal });
      pace.backOff();
    }
  }

  #pace(): { intervalMs: number; backOff(): void } {
    const { pollIntervalMs, maxPollIntervalMs } = this.config;
    const pace = {
      intervalMs: pollIntervalMs,
      backOff: (): void =>
        void (pace.intervalMs = Math.min(pace.intervalMs * POLL_GROWTH, maxPollIntervalMs)),
    };
    return pace;
  }

  /**
   * Returns at the log's end, or at once if the server keeps no logs.
   * The server holds each poll for its interval and answers early on news, so backing off delays nothing.
   */
  async #followLog(jobId: string, signal: AbortSignal, onEvent: (event: unknown) => void): Promise<void> {
    const pace = this.#pace();
    for (let after = 0; ;) {
      const dueAt = Date.now() + pace.intervalMs;
      const page = await this.api
        .json(
          logPageSchema,
          'GET',
          `/job/${jobId}/logs?after=${after}&waitMs=${Math.round(pace.intervalMs)}`,
          { signal, onRetry: pace.backOff },
        )
        .catch((error: unknown) => {
          if (!(error instanceof ApiError && NO_SUCH_ROUTE.includes(error.status ?? 0))) throw error;
        });
      if (!page) return;
      for (const event of page.events) onEvent(event);
      if (page.done) return;
      if (page.next === after) {
        await sleep(Math.max(0, dueAt - Date.now()), undefined, { signal });
        pace.backOff();
      }
      after = page.next;
    }
  }
}
