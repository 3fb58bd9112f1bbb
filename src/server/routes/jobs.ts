import { Readable } from 'node:stream';
import { setImmediate } from 'node:timers/promises';
import * as z from 'zod';
import type { AttemptEvent } from '../../core/events.js';
import { digestOf } from '../../core/files.js';
import { KNOWN_EVALUATION_KEYS } from '../../remote/later-settings.js';
import { attemptSchema, featuresSchema, wireStreamSchema } from '../../remote/wire-attempt.js';
import {
  executeSchema,
  hasJobEnded,
  jobSchema,
  type LogPage,
  logPageSchema,
  refusalsSchema,
  savedCheckpointSchema,
  submittedSchema,
} from '../../remote/wire-job.js';
import { CONTENT_POLICY, renderHtml } from '../../report/html.js';
import { jobReport } from '../../report/job-report.js';
import { admitJob } from '../admission.js';
import { requireRoom } from '../disk-space.js';
import { type App, HttpError, ownJob } from '../http.js';
import { CHECKPOINT_IS_DAMAGED, type JobLog, JobStore, type StoredJob } from '../job-store.js';
import { policyRefusals } from '../policy.js';
import { SMALL_BODY_BYTES } from '../spool.js';
import type { ServerState } from '../state.js';

const MAX_WAIT_MS = 20_000;
const params = z.object({ id: z.string() });
const position = z.coerce.number().int().nonnegative();

/** The routes by which a client submits a job, follows it and cancels it. */
export function jobRoutes(app: App, state: ServerState): void {
  const { jobs, policy, vault, dispatcher } = state;

  app.post(
    '/api/v1/execute',
    {
      schema: {
        summary: 'Submit a job. With an Idempotency-Key, a repeat returns the same job.',
        headers: z.looseObject({ 'idempotency-key': z.string().max(200).optional() }),
        body: executeSchema,
        response: { 200: submittedSchema },
      },
    },
    ({ caller, body, headers }) => {
      const { tenant } = caller;
      const id = JobStore.idFor(tenant, headers['idempotency-key']);
      const requestDigest = digestOf(body);
      const earlier = jobs.get(id);
      if (earlier && earlier.requestDigest !== requestDigest)
        throw new HttpError(409, 'This Idempotency-Key was used for another request. Use a new one.');
      if (earlier) return { jobId: earlier.id };
      if (jobs.open().filter((job) => job.tenant === tenant).length >= policy.openJobs)
        throw new HttpError(429, `This key has ${policy.openJobs} open jobs. Wait for some to end.`);
      requireRoom(state.dataDirectory);
      const resumed = body.resumeFrom
        ? jobs.checkpointOf(ownJob(state, caller, body.resumeFrom)).read()
        : undefined;
      const job = jobs.create(
        { id, tenant, requestDigest },
        admitJob(body, policy, vault.of(tenant)),
        resumed?.checkpoint,
      );
      if (resumed?.isDamaged) jobs.log(job).warn([CHECKPOINT_IS_DAMAGED]);
      dispatcher.enqueue([job]);
      return { jobId: job.id };
    },
  );

  app.get(
    '/api/v1/features',
    { schema: { summary: 'The settings that this server knows.', response: { 200: featuresSchema } } },
    () => ({
      sandbox: Object.keys(wireStreamSchema.shape.sandbox.shape),
      attempt: Object.keys(attemptSchema.shape),
      stream: Object.keys(wireStreamSchema.shape),
      evaluation: KNOWN_EVALUATION_KEYS,
    }),
  );

  app.get(
    '/api/v1/job/:id',
    { schema: { summary: "A job's status and result.", params, response: { 200: jobSchema } } },
    (request) => {
      const job = ownJob(state, request.caller, request.params.id);
      const view = jobs.view(job);
      return { ...view, error: view.error ?? dispatcher.holdUpOf(job) };
    },
  );

  app.get(
    '/api/v1/job/:id/checkpoint',
    {
      schema: {
        summary: "The conversation and the files of the job's agent, as last saved.",
        params,
        response: { 200: savedCheckpointSchema },
      },
    },
    ({ caller, params: { id } }) => ({
      checkpoint: jobs.checkpointOf(ownJob(state, caller, id)).read().checkpoint,
    }),
  );

  app.post(
    '/api/v1/policy/check',
    {
      schema: {
        summary: 'What the policy would refuse of a stream.',
        body: z.object({ stream: wireStreamSchema }),
        response: { 200: refusalsSchema },
      },
    },
    ({ body }) => ({ refusals: policyRefusals(body.stream, policy) }),
  );

  app.post(
    '/api/v1/job/:id/cancel',
    {
      schema: {
        summary: 'Cancel a job. `cancelled` is false if it had already ended otherwise.',
        params,
        response: { 200: z.object({ cancelled: z.boolean() }) },
      },
    },
    (request) => {
      const job = ownJob(state, request.caller, request.params.id);
      jobs.cancel(job, 'The job was cancelled.');
      return { cancelled: job.cancelled === true };
    },
  );

  app.get(
    '/api/v1/job/:id/logs',
    {
      schema: {
        summary: "A page of the job's events. With waitMs, an empty one is held back that long for news.",
        params,
        querystring: z.object({ after: position.default(0), waitMs: position.default(0) }),
        response: { 200: logPageSchema },
      },
    },
    async ({ caller, params: { id }, query: { after, waitMs } }) => {
      const job = ownJob(state, caller, id);
      const holdUp = jobs.log(job).size <= after && dispatcher.holdUpOf(job);
      // A client retries this status for a while, and then shows the message.
      if (holdUp) throw new HttpError(503, holdUp);
      await awaitEvents(state, job, after, waitMs);
      return pageOf(jobs.log(job), job, after);
    },
  );

  app.get(
    '/api/v1/job/:id/events',
    {
      schema: {
        summary: "The job's events as they happen (text/event-stream), and last an `end` event.",
        params,
        headers: z.looseObject({ 'last-event-id': position.optional() }),
      },
    },
    (request, reply) => {
      const job = ownJob(state, request.caller, request.params.id);
      const from = request.headers['last-event-id'] ?? 0;
      // Out of object mode, the stream reads ahead by bytes and not by pages.
      const events = Readable.from(liveEvents(state, job, from), { objectMode: false });
      return reply.type('text/event-stream').header('cache-control', 'no-store').send(events);
    },
  );

  app.get(
    '/api/v1/job/:id/report',
    { schema: { summary: 'The job as one HTML page.', params } },
    async (request, reply) => {
      const job = ownJob(state, request.caller, request.params.id);
      const events = loggedEvents(jobs.log(job));
      const report = await jobReport({ ...job, ...jobs.view(job) }, events, vault.of(job.tenant));
      return reply
        .type('text/html; charset=utf-8')
        .headers({
          'content-security-policy': `${CONTENT_POLICY}; frame-ancestors 'none'`,
          'cache-control': 'no-store',
        })
        .send(renderHtml(report));
    },
  );
}

async function awaitEvents(
  { jobs, closing }: ServerState,
  job: StoredJob,
  after: number,
  waitMs: number,
): Promise<void> {
  const log = jobs.log(job);
  if (waitMs > 0 && !hasJobEnded(job) && log.size <= after && !closing.aborted) {
    const waiting = new AbortController();
    const stop = (): void => waiting.abort();
    const timer = setTimeout(stop, Math.min(waitMs, MAX_WAIT_MS));
    closing.addEventListener('abort', stop);
    while (!waiting.signal.aborted && !hasJobEnded(job) && log.size <= after)
      await jobs.nextUpdate(job, waiting.signal);
    clearTimeout(timer);
    closing.removeEventListener('abort', stop);
  }
}

function pageOf(log: JobLog, job: StoredJob, after: number, pageBytes?: number): LogPage {
  const page = log.read(after, pageBytes);
  return { ...page, done: hasJobEnded(job) && page.next >= log.size };
}

async function* liveEvents(state: ServerState, job: StoredJob, from: number): AsyncGenerator<string> {
  yield ': open\n\n';
  for (let after = from; !state.closing.aborted;) {
    await awaitEvents(state, job, after, MAX_WAIT_MS);
    // Pages are small here, since one waits in memory for as long as the client does not read.
    const { events, next, done } = pageOf(state.jobs.log(job), job, after, SMALL_BODY_BYTES);
    const message = state.dispatcher.holdUpOf(job);
    if (message) events.push({ type: 'notice', level: 'warning', message, time: Date.now() });
    // The id is sent even without events, which keeps an idle connection alive.
    yield `${events.map((event) => `data: ${JSON.stringify(event)}\n\n`).join('')}id: ${next}\n\n`;
    after = next;
    if (done) return yield `event: end\ndata: ${JSON.stringify({ status: job.status })}\n\n`;
  }
}

async function* loggedEvents(log: JobLog): AsyncGenerator<AttemptEvent & { time: number }> {
  for (let after = 0; after < log.size;) {
    const { events, next } = log.read(after);
    yield* events as (AttemptEvent & { time: number })[];
    after = next;
    // A long log must not hold up other requests.
    await setImmediate();
  }
}
