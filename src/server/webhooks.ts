import { createHmac } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../protocol/error-details.js';
import type { StoredJob } from './job-store.js';
import { isWebhookAllowed } from './policy.js';
import type { ServerState } from './state.js';

/** The delay before each try. */
const DELAYS_MS = [0, 1000, 5000, 30_000, 300_000];
const TIMEOUT_MS = 10_000;

/** Delivers each ended job's webhook at least once, also across a restart. */
export function startWebhooks(state: ServerState): void {
  const start = (job: StoredJob): void => {
    if (job.owesWebhook) deliver(state, job).catch(() => {});
  };
  state.jobs.all().forEach(start);
  state.jobs.updates.on('ended', start);
}

async function deliver({ jobs, keys, policy, log, closing }: ServerState, job: StoredJob): Promise<void> {
  const event = job.status === 'completed' ? 'onComplete' : 'onError';
  const url = job.webhooks![event]!;
  const key = keys.ofTenant(job.tenant);
  const { artifact, error, tokensUsed } = jobs.view(job);
  const body = JSON.stringify({
    event,
    jobId: job.id,
    streamId: job.streamId,
    status: job.status,
    error,
    tokensUsed,
    filesChanged: artifact?.filesChanged,
  });
  if (key && isWebhookAllowed(url, policy)) {
    for (const delay of DELAYS_MS) {
      await sleep(delay, undefined, { signal: closing });
      // The key's hash signs the body, since only the key's holder and this server know it.
      const fault = await post(url, body, key.hash).catch(messageOf);
      if (fault === undefined) break;
      log.warn({ jobId: job.id, fault }, 'webhook failed');
    }
  }
  if (jobs.get(job.id)) jobs.update(job, { owesWebhook: false });
}

/** Returns what is wrong with the answer, if anything. */
async function post(url: string, body: string, secret: string): Promise<string | undefined> {
  const timestamp = String(Math.floor(Date.now() / 1000));
  const signature = createHmac('sha256', secret).update(`${timestamp}.${body}`).digest('hex');
  const headers = {
    'content-type': 'application/json',
    'x-orchex-timestamp': timestamp,
    'x-orchex-signature': `sha256=${signature}`,
  };
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const response = await fetch(url, { method: 'POST', headers, body, redirect: 'error', signal });
  await response.body?.cancel();
  return response.ok ? undefined : `status ${response.status}`;
}
