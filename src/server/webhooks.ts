import { createHmac } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { formatHostPort } from '../protocol/allow-rule.js';
import { messageOf } from '../protocol/error-details.js';
import type { Job } from './job-store.js';
import { isCovered, isLoopbackTarget, type Policy } from './policy.js';
import type { ServerState } from './state.js';

const WAITS_MS = [0, 1000, 5000, 30_000, 300_000];
const TIMEOUT_MS = 10_000;

export function isWebhookAllowed(address: string, policy: Policy): boolean {
  const { protocol, hostname, port, username, password } = new URL(address);
  const target = formatHostPort(
    hostname.replace(/^\[|\]$/g, ''),
    Number(port || (protocol === 'https:' ? 443 : 80)),
  );
  const isGranted = isLoopbackTarget(target)
    ? policy.webhooks.includes(target)
    : isCovered(
        target,
        policy.webhooks.filter((rule) => !isLoopbackTarget(rule)),
      );
  return /^https?:$/.test(protocol) && !username && !password && isGranted;
}

/** Delivers each ended job's webhook at least once, also across a restart. */
export function startWebhooks(state: ServerState): void {
  const start = (job: Job): void => void (job.owesWebhook && deliver(state, job).catch(() => {}));
  state.jobs.all().forEach(start);
  state.jobs.news.on('ended', start);
}

async function deliver({ jobs, keys, policy, log, closing }: ServerState, job: Job): Promise<void> {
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
  for (const wait of key && isWebhookAllowed(url, policy) ? WAITS_MS : []) {
    await sleep(wait, undefined, { signal: closing });
    const timestamp = String(Math.floor(Date.now() / 1000));
    // The key's hash is a secret that only its holder and this server have.
    const signature = createHmac('sha256', key!.hash).update(`${timestamp}.${body}`).digest('hex');
    const headers = {
      'content-type': 'application/json',
      'x-orchex-timestamp': timestamp,
      'x-orchex-signature': `sha256=${signature}`,
    };
    const fault = await fetch(url, {
      method: 'POST',
      headers,
      body,
      redirect: 'error',
      signal: AbortSignal.timeout(TIMEOUT_MS),
    }).then(
      async (response) => (
        await response.body?.cancel(),
        response.ok ? undefined : `status ${response.status}`
      ),
      messageOf,
    );
    if (fault === undefined) break;
    log.warn({ jobId: job.id, fault }, 'webhook failed');
  }
  if (jobs.get(job.id)) jobs.update(job, { owesWebhook: false });
}
