import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Logger } from 'pino';
import { Spending } from '../../broker/budget/spending.js';
import { type Models, openModels } from '../../broker/models/open-models.js';
import type { Redactor } from '../../broker/redactor.js';
import { EnvironmentError, OrchexError } from '../../errors.js';
import { messageOf } from '../../protocol/error-details.js';
import { redactorFor } from '../../supervisor/preflight.js';
import { redactEvent } from '../../supervisor/redact-event.js';
import { ApiClient, ApiError } from '../../supervisor/remote/api-client.js';
import type { JobResult } from '../../supervisor/remote/wire-job.js';
import { BlobVault } from '../blob-vault.js';
import type { Ticket } from '../job-queue.js';
import { JobReporter } from './job-reporter.js';
import { type JobContext, runAttemptJob } from './run-attempt-job.js';
import { runEvaluationJob } from './run-evaluation-job.js';
import { type Assignment, assignmentSchema } from './wire-worker.js';

/** About five minutes, which outlasts a restart of the server. */
const PATIENCE = { maxRetries: 150, retryBaseDelayMs: 250, retryMaxDelayMs: 2000, jitterFactor: 0.2 };
const HOUR_MS = 3_600_000;

export interface JobRunnerOptions {
  /** A cache of file contents. Losing it costs only downloads. */
  dataDirectory: string;
  env: Record<string, string>;
  log: Logger;
}

/** Runs jobs on this machine's engine. It shares no disk with the server: all that it needs comes over HTTP. */
export class JobRunner implements Disposable {
  readonly #vault: BlobVault;
  readonly #models: Models;
  readonly #upkeep = setInterval(
    () => void this.#vault.expire(Date.now() - 24 * HOUR_MS).catch(() => {}),
    HOUR_MS,
  ).unref();

  constructor(private readonly options: JobRunnerOptions) {
    this.#vault = new BlobVault(join(options.dataDirectory, 'blobs'));
    this.#models = openModels({ env: options.env });
  }

  /** Never rejects: a job that was not finished here is queued again by the server. */
  async run(server: string, { jobId, token }: Ticket): Promise<void> {
    const log = this.options.log.child({ jobId });
    try {
      const api = new ApiClient(server, token, PATIENCE);
      const assignment = await api.json(assignmentSchema, 'POST', '/worker/claim');
      const blobs = this.#vault.of(assignment.tenant);
      using reporter = new JobReporter(api, assignment.claim, blobs);
      log.info('job started');
      const result = await this.#work(assignment, api, reporter);
      await reporter.finish(result);
      log.info({ error: result.failure?.category }, 'job finished');
    } catch (error) {
      log[error instanceof ApiError && error.status === 409 ? 'info' : 'error'](
        { reason: messageOf(error) },
        'job dropped',
      );
    }
  }

  [Symbol.dispose](): void {
    clearInterval(this.#upkeep);
  }

  async #work(assignment: Assignment, api: ApiClient, reporter: JobReporter): Promise<JobResult> {
    const { env, dataDirectory, log } = this.options;
    const { tenant, request } = assignment;
    let redactor: Redactor;
    try {
      redactor = redactorFor(env, request.attempt?.stream.sandbox.passEnv ?? []);
    } catch (error) {
      return { failure: { category: 'environment', message: messageOf(error) } };
    }
    // Empty, so that only this machine's own registry settings apply. Its name keeps one key's layers from another's.
    const root = join(dataDirectory, 'tenants', tenant);
    mkdirSync(root, { recursive: true });
    const context: JobContext = {
      api,
      local: {
        root,
        env,
        cacheScope: tenant,
        blobs: this.#vault.of(tenant),
        models: this.#models,
        redactor,
        spending: new Spending({}),
        maxReplyTokens: request.maxTokens,
      },
      signal: reporter.signal,
      emit: (event) => reporter.emit(redactEvent(event, redactor)),
      checkpoint: (checkpoint) => reporter.checkpoint(checkpoint),
    };
    try {
      const runJob = request.evaluation ? runEvaluationJob : runAttemptJob;
      const { artifact, ...result } = await runJob(assignment, context);
      // The files have passed the gate, and the client goes by their paths and by the stream's id.
      return {
        ...redactor.json(result),
        artifact: artifact && { ...artifact, summary: redactor.text(artifact.summary) },
      };
    } catch (error) {
      reporter.signal.throwIfAborted();
      const isExpected = error instanceof OrchexError || error instanceof ApiError;
      if (!isExpected) log.error({ err: error }, 'job failed unexpectedly');
      const message = isExpected ? redactor.text(error.message) : 'The worker failed. Its log says why.';
      return {
        failure: { category: 'environment', message },
        workerFault: error instanceof EnvironmentError,
      };
    }
  }
}
