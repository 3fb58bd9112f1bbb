import { createHash, randomBytes } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { mkdirSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { readJsonFile, writeJsonFile } from '../json-file.js';
import { type ExecuteBody, hasEnded, type JobResult, type JobView } from '../supervisor/remote/wire-job.js';
import { JobLog } from './job-log.js';
import { readLastingFile, writeLastingFile } from './lasting-file.js';

/** `job.json`. Its format version also stands for the other files in the job's folder. */
export interface Job {
  formatVersion: 1;
  id: string;
  tenant: string;
  streamId: string;
  status: JobView['status'];
  /** Of the request, to tell a repeated submission from another under the same idempotency key. */
  requestDigest: string;
  /** Rises each time that a worker takes the job. Only the latest claim may report. */
  claims: number;
  /** The number of the last batch of events under that claim, so that a repeated one is dropped. */
  batch: number;
  tokensUsed: JobView['tokensUsed'];
  cancelled?: boolean;
  webhooks?: ExecuteBody['webhooks'];
  /** True from the job's end until its webhook has been delivered or given up. */
  owesWebhook?: boolean;
  createdAt: number;
  endedAt?: number;
}

type Progress = Pick<Job, 'claims' | 'batch' | 'tokensUsed'>;
type Part = 'job' | 'request' | 'progress' | 'checkpoint' | 'result';

/**
 * The one truth about every job, in a folder each. A queue only tells workers where to look.
 * A job's request, status and result outlast a power cut. Its progress changes too often to be flushed.
 */
export class JobStore {
  /** Emits `ended` with each job that ends, and a job's id whenever it has news. */
  readonly news = new EventEmitter().setMaxListeners(0);
  readonly #jobs = new Map<string, Job>();
  readonly #open = new Set<Job>();

  constructor(private readonly folder: string) {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    for (const id of readdirSync(folder).filter((name) => name.startsWith('job_'))) {
      const job = readLastingFile<Job>(this.#fileOf({ id }, 'job'));
      // Without job.json, its submission was never acknowledged.
      if (job) this.#index(job);
      else this.remove(id);
    }
    for (const job of this.#open) {
      const progress = this.read(job, 'progress') as Progress | undefined;
      if (progress?.claims === job.claims) Object.assign(job, progress);
    }
  }

  /** The same key always gives the same id, so a repeated submission finds its job, also after a restart. */
  static idFor(tenant: string, idempotencyKey: string = randomBytes(16).toString('hex')): string {
    return `job_${createHash('sha256').update(`${tenant}:${idempotencyKey}`).digest('hex').slice(0, 24)}`;
  }

  get(id: string): Job | undefined {
    return this.#jobs.get(id);
  }

  all(): Job[] {
    return [...this.#jobs.values()];
  }

  /** The jobs that have not ended, the oldest first. */
  open(): Job[] {
    return [...this.#open].sort((a, b) => a.createdAt - b.createdAt);
  }

  create(
    identity: Pick<Job, 'id' | 'tenant' | 'requestDigest'>,
    request: ExecuteBody,
    checkpoint?: unknown,
  ): Job {
    const { streamId, webhooks } = request;
    const job: Job = {
      formatVersion: 1,
      ...identity,
      streamId,
      webhooks,
      status: 'pending',
      claims: 0,
      batch: 0,
      tokensUsed: { input: 0, output: 0 },
      createdAt: Date.now(),
    };
    writeLastingFile(this.#fileOf(job, 'request'), request);
    if (checkpoint) this.saveCheckpoint(job, checkpoint);
    this.update(job, {});
    this.#index(job);
    return job;
  }

  /** Memory changes only once the disk has. */
  update(job: Job, changes: Partial<Job>): void {
    writeLastingFile(this.#fileOf(job, 'job'), { ...job, ...changes });
    Object.assign(job, changes);
    this.news.emit(job.id);
  }

  advance(job: Job, progress: Omit<Progress, 'claims'>): void {
    writeJsonFile(this.#fileOf(job, 'progress'), { claims: job.claims, ...progress });
    Object.assign(job, progress);
    this.news.emit(job.id);
  }

  saveCheckpoint(job: Job, checkpoint: unknown): void {
    writeJsonFile(this.#fileOf(job, 'checkpoint'), checkpoint);
  }

  cancel(job: Job, message: string): void {
    this.end(job, { failure: { category: 'environment', message } }, true);
  }

  /** A job ends once: a later call does nothing. */
  end(job: Job, result: JobResult, cancelled?: boolean): void {
    if (hasEnded(job)) return;
    writeLastingFile(this.#fileOf(job, 'result'), result);
    const status = result.failure ? 'failed' : 'completed';
    const owesWebhook = job.webhooks?.[result.failure ? 'onError' : 'onComplete'] !== undefined;
    this.update(job, { status, cancelled, owesWebhook, endedAt: Date.now() });
    this.#open.delete(job);
    this.news.emit('ended', job);
  }

  view(job: Job): JobView {
    const result = hasEnded(job) ? (this.read(job, 'result') as JobResult) : {};
    return {
      status: job.status,
      ...result,
      error: result.failure?.message,
      cancelled: job.cancelled,
      tokensUsed: job.tokensUsed,
    };
  }

  read(job: Job, part: Part): unknown {
    return readJsonFile(this.#fileOf(job, part));
  }

  log(job: Job): JobLog {
    return new JobLog(join(this.folder, job.id, 'events.jsonl'));
  }

  /** Resolves on the job's next news, or when the signal aborts. */
  async nextNews(job: Job, signal: AbortSignal): Promise<void> {
    await once(this.news, job.id, { signal }).catch(() => {});
  }

  remove(id: string): void {
    this.#jobs.delete(id);
    rmSync(join(this.folder, id), { recursive: true, force: true });
  }

  #fileOf({ id }: Pick<Job, 'id'>, part: Part): string {
    return join(this.folder, id, `${part}.json`);
  }

  #index(job: Job): void {
    this.#jobs.set(job.id, job);
    if (!hasEnded(job)) this.#open.add(job);
  }
}
