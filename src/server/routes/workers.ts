import { chargeIn } from '../../core/events.js';
import { fullDiskBehind } from '../../core/full-disk.js';
import {
  KNOWN_KEYS_HEADER,
  unknownEvaluationSettings,
  unknownSettings,
} from '../../remote/later-settings.js';
import { type ExecuteBody, hasJobEnded } from '../../remote/wire-job.js';
import { requireRoom } from '../disk-space.js';
import { type App, HttpError } from '../http.js';
import { CHECKPOINT_IS_DAMAGED, lossOf, type StoredJob } from '../job-store.js';
import type { ServerState } from '../state.js';
import { handBackSchema, reportSchema } from '../worker/wire-worker.js';

/** A job that has lost this many workers may be what kills them, or fills their disks, so it is not given to another. */
const MAX_CLAIMS = 5;
const options = { config: { access: 'worker' }, bodyLimit: 128 * 1024 * 1024 } as const;

/** A worker claims the job that its token names, and reports on it. A 409 tells the worker to drop the job. */
export function workerRoutes(app: App, state: ServerState): void {
  const { jobs, keys, dispatcher, policy, log } = state;

  /** Nobody waits for the result of a cancelled job or a revoked key's, so it must stop spending, even on a full disk. */
  function endIfUnwanted(job: StoredJob): void {
    const reason = keys.ofTenant(job.tenant) ? jobs.cancelReasonOf(job) : "The job's key was revoked.";
    try {
      if (reason) jobs.cancel(job, reason);
    } catch (error) {
      throw fullDiskBehind(error) ? new HttpError(409, reason!) : error;
    }
  }

  /** The queue cannot choose a worker, so a job that reaches one too old for it fails. */
  function endIfTooNew(job: StoredJob, { attempt, evaluation }: ExecuteBody, known: string[]): void {
    const unknown = attempt ? unknownSettings(attempt, known) : unknownEvaluationSettings(evaluation!, known);
    if (unknown.length === 0 || hasJobEnded(job)) return;
    const message = `The worker does not know ${unknown.join(', nor ')}. Upgrade all of the server's workers.`;
    log.warn({ jobId: job.id }, 'worker too old');
    jobs.end(job, { failure: { category: 'environment', message }, workerFault: true });
  }

  app.post('/api/v1/worker/claim', { ...options, schema: { hide: true } }, ({ caller, headers }) => {
    const job = caller.job!;
    endIfUnwanted(job);
    // A queue that restarted may hand out a job whose worker is alive and well.
    if (job.status === 'running' && !dispatcher.isSilent(job))
      throw new HttpError(409, 'Another worker has this job.');
    const setback = dispatcher.setbackOf(job);
    if (job.claims >= MAX_CLAIMS) {
      const message = setback?.message ?? `${MAX_CLAIMS} workers were lost while they ran this job.`;
      jobs.end(job, { failure: { category: 'environment', message }, workerFault: setback && true });
    }
    const request = jobs.read(job, 'request') as ExecuteBody | undefined;
    if (!request) jobs.end(job, lossOf('request'));
    if (request) endIfTooNew(job, request, String(headers[KNOWN_KEYS_HEADER]).split(','));
    if (hasJobEnded(job)) throw new HttpError(409, 'The job has ended.');
    requireRoom(state.dataDirectory);
    const news = setback
      ? 'The job was held up by a full disk, and now goes on.'
      : job.claims > 0 && 'Its worker was lost. Another goes on with the job.';
    const { checkpoint, isDamaged } = jobs.checkpointOf(job).read();
    const warnings = [news, isDamaged && CHECKPOINT_IS_DAMAGED];
    jobs.log(job).warn(
      warnings.filter((text) => text !== false),
      () => jobs.update(job, { status: 'running', claims: job.claims + 1, batch: 0 }),
    );
    if (job.claims > 1) log.warn({ jobId: job.id }, 'job taken over');
    dispatcher.heardFrom(job);
    dispatcher.noteSetback(job);
    return {
      claim: job.claims,
      tenant: job.tenant,
      models: policy.models,
      logins: policy.logins,
      request,
      checkpoint,
    };
  });

  app.post(
    '/api/v1/worker/report',
    { ...options, schema: { hide: true, body: reportSchema } },
    ({ caller, body }) => {
      const { claim, batch, events, checkpoint, checkpointDelta, result } = body;
      const job = caller.job!;
      endIfUnwanted(job);
      if (claim !== job.claims) throw new HttpError(409, 'Another worker has this job.');
      if (batch <= job.batch) return { checkpointBatch: jobs.checkpointOf(job).batchOf(claim) };
      if (hasJobEnded(job)) throw new HttpError(409, 'The job has ended.');
      dispatcher.heardFrom(job);
      jobs.checkpointOf(job).take(body);
      const tokensUsed = { ...job.tokensUsed };
      for (const { usage } of events.flatMap((event) => chargeIn(event) ?? []))
        for (const kind of ['input', 'output'] as const) tokensUsed[kind] += usage[kind];
      jobs.log(job).append(
        events.map((event) => ({ ...event, time: Date.now() })),
        () => {
          if (result) jobs.end(job, result, { tokensUsed });
          else if (events.length > 0) jobs.advance(job, { tokensUsed, batch });
        },
      );
      // A bare heartbeat writes nothing, so it does not show that there is room.
      if (checkpoint || checkpointDelta || events.length > 0) dispatcher.noteSetback(job);
      return { checkpointBatch: jobs.checkpointOf(job).batchOf(claim) };
    },
  );

  app.post(
    '/api/v1/worker/hand-back',
    { ...options, schema: { hide: true, body: handBackSchema } },
    ({ caller, body: { claim, message } }) => {
      const job = caller.job!;
      endIfUnwanted(job);
      if (claim === job.claims) jobs.release(job);
      if (hasJobEnded(job) || (job.status === 'running' && !dispatcher.isSilent(job))) return {};
      // Without Redis, the worker's disk is the server's own.
      requireRoom(state.dataDirectory);
      if (dispatcher.setbackOf(job)?.on !== 'worker') {
        jobs.log(job).warn([`${message} The job waits for that, or for another worker.`]);
        jobs.updates.emit(job.id);
      }
      dispatcher.noteSetback(job, { on: 'worker', message });
      return {};
    },
  );
}
