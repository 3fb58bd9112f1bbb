import { chargeIn } from '../../core/events.js';
import { hasJobEnded } from '../../remote/wire-job.js';
import { type App, HttpError } from '../http.js';
import type { StoredJob } from '../job-store.js';
import type { ServerState } from '../state.js';
import { reportSchema } from '../worker/wire-worker.js';

/** A job that has lost this many workers may be what kills them, so it is not given to another. */
const MAX_CLAIMS = 5;
const options = { config: { access: 'worker' }, bodyLimit: 128 * 1024 * 1024 } as const;

/** A worker claims the job that its token names, and reports on it. A 409 tells the worker to drop the job. */
export function workerRoutes(app: App, { jobs, keys, dispatcher, policy, log }: ServerState): void {
  /** Nobody can fetch the result of a revoked key's job, so it must stop spending. */
  function cancelIfRevoked(job: StoredJob): void {
    if (!keys.ofTenant(job.tenant)) jobs.cancel(job, "The job's key was revoked.");
  }

  app.post('/api/v1/worker/claim', { ...options, schema: { hide: true } }, ({ caller }) => {
    const job = caller.job!;
    cancelIfRevoked(job);
    // A queue that restarted may hand out a job whose worker is alive and well.
    if (job.status === 'running' && !dispatcher.isSilent(job))
      throw new HttpError(409, 'Another worker has this job.');
    if (job.claims >= MAX_CLAIMS) {
      const message = `${MAX_CLAIMS} workers were lost while they ran this job.`;
      jobs.end(job, { failure: { category: 'environment', message } });
    }
    if (hasJobEnded(job)) throw new HttpError(409, 'The job has ended.');
    if (job.claims > 0) {
      log.warn({ jobId: job.id }, 'job taken over');
      const message = 'Its worker was lost. Another goes on with the job.';
      jobs.log(job).append([{ type: 'notice', level: 'warning', message, time: Date.now() }]);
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
