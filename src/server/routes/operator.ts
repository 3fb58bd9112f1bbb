import { collectDefaultMetrics, Counter, Gauge, Histogram, Registry } from 'prom-client';
import { diskComplaint } from '../disk-space.js';
import type { App } from '../http.js';
import type { StoredJob } from '../job-store.js';
import type { ServerState } from '../state.js';

const config = { access: 'public' } as const;

/** Health, metrics and the API's description. They need no key, and reveal nothing about any one key's jobs. */
export function operatorRoutes(app: App, state: ServerState): void {
  const registry = metricsOf(app, state);
  app.get(
    '/health',
    { config, schema: { summary: '200, or 503 and the reason while jobs cannot be taken.', security: [] } },
    (_request, reply) => {
      const reason = state.dispatcher.queue.complaint() ?? diskComplaint(state.dataDirectory);
      return reply.code(reason ? 503 : 200).send({ status: reason ? 'unavailable' : 'ok', reason });
    },
  );
  app.get(
    '/metrics',
    { config, schema: { summary: 'Prometheus metrics.', security: [] } },
    async (_request, reply) => reply.type(registry.contentType).send(await registry.metrics()),
  );
  app.get('/openapi.json', { config, schema: { hide: true } }, () => app.swagger());
}

function metricsOf(app: App, { jobs }: ServerState): Registry {
  const registry = new Registry();
  const registers = [registry];
  collectDefaultMetrics({ register: registry });
  registry.registerMetric(
    new Gauge({
      name: 'orchex_jobs_open',
      help: 'Jobs that have not ended.',
      labelNames: ['status'],
      registers: [],
      collect() {
        for (const status of ['pending', 'running'])
          this.set({ status }, jobs.open().filter((job) => job.status === status).length);
      },
    }),
  );
  const counter = (name: string, help: string, labelNames: string[] = []): Counter =>
    new Counter({ name, help, labelNames, registers });
  const ended = counter('orchex_jobs_total', 'Jobs that have ended.', ['status']);
  const takeovers = counter('orchex_job_takeovers_total', 'Times that a job went to a further worker.');
  const tokens = counter('orchex_tokens_total', 'Model tokens of ended jobs.', ['kind']);
  const seconds = new Histogram({
    name: 'orchex_job_seconds',
    help: "From a job's submission to its end.",
    buckets: [1, 3, 10, 30, 100, 300, 1000, 3000],
    registers,
  });
  const requests = counter('orchex_http_requests_total', 'Answered requests.', ['route', 'status']);
  jobs.updates.on('ended', (job: StoredJob) => {
    ended.inc({ status: job.cancelled ? 'cancelled' : job.status });
    takeovers.inc(Math.max(0, job.claims - 1));
    for (const [kind, amount] of Object.entries(job.tokensUsed)) tokens.inc({ kind }, amount);
    seconds.observe((job.endedAt! - job.createdAt) / 1000);
  });
  app.addHook('onResponse', async (request, reply) =>
    requests.inc({ route: request.routeOptions.url ?? 'other', status: reply.statusCode }),
  );
  return registry;
}
