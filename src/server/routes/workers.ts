import { chargeIn } from '../../core/events.js';
import { hasJobEnded } from '../../remote/wire-job.js';
import { type App, HttpError } from '../http.js';
import type { Job } from '../job-store.js';
import type { ServerState } from '../state.js';
import { reportSchema } from '../worker/wire-worker.js';

/** A job that has taken down this many workers is not given to another. */
const MAX_CLAIMS = 5;
const options = { config: { access: 'worker' }, bodyLimit: 128 * 1024 * 1024 } as const;

/** The job is the one that the caller's token names. A 409 tells a worker to drop it. */
export function workerRoutes(app: App, { jobs, keys, dispatcher, policy, log }: ServerState): void {
  /** Nobody could fetch the result, and the job would go on spending. */
  function cancelIfRevoked(job: Job): void {
    if (!keys.ofTenant(job.tenant)) jobs.cancel(job, "The job's key was revoked.");
  }

  app.post('/api/v1/worker/claim', { ...options, schema: { hide: true } }, ({ caller }) => {
    const job = caller.job!;
    cancelIfRevoked(job);
    // A queue that restarted may hand out a job whose worker is alive and well.
    if (job.status === 'running' && !dispatcher.isSilent(job))
      throw new HttpError(409, 'Another worker has this job.');
    if (job.claims >= MAX_CLAIMS)
      jobs.end(job, {
        failure: {
          category: 'environment',
          message: `${MAX_CLAIMS} workers were lost while they ran this job.`,
        },
      });
    if (hasJobEnded(job)) throw new HttpError(409, 'The job has ended.');
    if (job.claims > 0) {
      log.warn({ jobId: job.id }, 'job taken over');
      jobs.log(job).append([
        {
          type: 'notice',
          level: 'warning',
          message: 'Its worker was lost. Another goes on with the job.',
          time: Date.now(),
        },
      ]);
    }
    dispatcher.heardFrom(job);
    jobs.update(job, { status: 'running', claims: job.claims + 1, batch: 0 });
    return {
      claim: job.claims,
      tenant: job.tenant,
      models: policy.models,
      request: jobs.read(job, 'request'),
      checkpoint: jobs.read(job, 'checkpoint'),
    };
  });

  app.post(
    '/api/v1/worker/report',
    { ...options, schema: { hide: true, body: reportSchema } },
    ({ caller, body }) => {
      const job = caller.job!;
      cancelIfRevoked(job);
      if (body.claim !== job.claims) throw new HttpError(409, 'Another worker has this job.');
      if (body.batch <= job.batch) return {};
      if (hasJobEnded(job)) throw new HttpError(409, 'The job has ended.');
      dispatcher.heardFrom(job);
      if (body.checkpoint) jobs.saveCheckpoint(job, body.checkpoint);
      jobs.log(job).append(body.events.map((event) => ({ ...event, time: Date.now() })));
      const tokensUsed = { ...job.tokensUsed };
      for (const { usage } of body.events.flatMap((event) => chargeIn(event) ?? []))
        for (const kind of ['input', 'output'] as const) tokensUsed[kind] += usage[kind];
      if (body.events.length > 0)
        jobs.advance(job, { tokensUsed, batch: body.result ? job.batch : body.batch });
      if (body.result) jobs.end(job, body.result);
      return {};
    },
  );
}
