import { setTimeout as sleep } from 'node:timers/promises';
import type { AttemptEvent } from '../../core/events.js';
import { DeltaSource } from '../../core/json-delta.js';
import { type ApiClient, ApiError } from '../../remote/api-client.js';
import { newContent, uploadBlobs } from '../../remote/transfer.js';
import type { JobResult } from '../../remote/wire-job.js';
import type { Checkpoint } from '../../store/ledger.js';
import type { BlobStore } from '../../workspace/blob-store.js';
import { INSUFFICIENT_STORAGE } from '../disk-space.js';
import { receiptSchema, type Report } from './wire-worker.js';

const BATCH_DELAY_MS = 100;
const HEARTBEAT_MS = 1500;
const FULL_SERVER_RETRY_MS = 2000;
/** The server keeps content for a time after it was last asked about, and a checkpoint may outlive its job. */
const RENEW_UPLOADS_MS = 600_000;

/**
 * Sends a job's events and checkpoints in order. Each report is also a heartbeat, and fails once the job is cancelled.
 */
export class JobReporter implements Disposable {
  readonly #lost = new AbortController();
  /** Aborts when the job is no longer this worker's, or the server stays away. */
  readonly signal = this.#lost.signal;
  readonly #heartbeat = setInterval(() => this.#sendSoon(), HEARTBEAT_MS);
  #events: AttemptEvent[] = [];
  #checkpoint: Checkpoint | undefined;
  readonly #deltas = new DeltaSource();
  /** The batch of the last checkpoint, if the server takes a delta to it. */
  #savedBatch: number | undefined;
  #uploaded = { hashes: new Set<string>(), since: Date.now() };
  #sending: Promise<void> = Promise.resolve();
  #timer: NodeJS.Timeout | undefined;
  #batch = 0;
  #isDisposed = false;

  constructor(
    private readonly api: ApiClient,
    private readonly claim: number,
    private readonly blobs: BlobStore,
    private readonly draining: AbortSignal,
  ) {}

  emit(event: AttemptEvent): void {
    const last = this.#events.at(-1);
    if (event.type === 'text_delta' && last?.type === 'text_delta') last.text += event.text;
    else this.#events.push({ ...event });
    this.#sendSoon();
  }

  /** Sends it at once, because a cancelled job can report nothing, and its last turn would be paid for again. */
  checkpoint(checkpoint: Checkpoint): Promise<void> {
    this.#checkpoint = checkpoint;
    return this.#send();
  }

  /** Sends all that is left. Without a result, the job stays open. */
  async finish(result?: JobResult): Promise<void> {
    await this.upload(newContent(result?.artifact?.changes));
    this[Symbol.dispose]();
    await this.#send(result);
    this.signal.throwIfAborted();
  }

  async upload(files: Parameters<typeof uploadBlobs>[1]): Promise<void> {
    await this.#whenServerHasRoom(() => uploadBlobs(this.api, files, this.blobs, { signal: this.signal }));
  }

  [Symbol.dispose](): void {
    this.#isDisposed = true;
    clearInterval(this.#heartbeat);
    clearTimeout(this.#timer);
  }

  /** Repeats `send` for as long as the server's disk is full, since dropping the job would throw paid work away. */
  async #whenServerHasRoom<Result>(send: () => Promise<Result>): Promise<Result> {
    for (;;) {
      try {
        return await send();
      } catch (error) {
        const isFull = error instanceof ApiError && error.status === INSUFFICIENT_STORAGE;
        if (!isFull || this.draining.aborted) throw error;
        await sleep(FULL_SERVER_RETRY_MS, undefined, { signal: this.signal });
      }
    }
  }

  #sendSoon(): void {
    this.#timer ??= setTimeout(async () => {
      await this.#send();
      this.#timer = undefined;
      // Events that arrived during that report must not wait for the next heartbeat.
      if (!this.#isDisposed && this.#events.length > 0) this.#sendSoon();
    }, BATCH_DELAY_MS);
  }

  #send(result?: JobResult): Promise<void> {
    this.#sending = this.#sending
      .then(async () => {
        const [events, checkpoint] = [this.#events, this.#checkpoint];
        [this.#events, this.#checkpoint] = [[], undefined];
        if (checkpoint) await this.#sendCheckpoint(checkpoint, events);
        if (!checkpoint || result) await this.#post({ events: checkpoint ? [] : events, result });
      })
      .catch((error: unknown) => this.#lost.abort(error));
    return this.#sending;
  }

  /** Sends only what has changed. A server that has restarted or is older does not take that, and gets the whole. */
  async #sendCheckpoint(checkpoint: Checkpoint, events: AttemptEvent[]): Promise<void> {
    await this.#uploadNew(checkpoint);
    const [since, delta] = [this.#savedBatch, this.#deltas.next(checkpoint)];
    const isSaved =
      since === undefined
        ? await this.#post({ events, checkpoint })
        : (await this.#post({ events, checkpointDelta: { since, delta } })) ||
          (await this.#post({ events: [], checkpoint }));
    this.#savedBatch = isSaved ? this.#batch : undefined;
  }

  async #uploadNew({ artifact }: Checkpoint): Promise<void> {
    if (Date.now() - this.#uploaded.since > RENEW_UPLOADS_MS)
      this.#uploaded = { hashes: new Set(), since: Date.now() };
    const { hashes } = this.#uploaded;
    const files = newContent(artifact).filter(({ hash }) => !hashes.has(hash));
    await this.upload(files);
    for (const { hash } of files) hashes.add(hash);
  }

  /** Returns whether the server says that it has this report's checkpoint. */
  async #post(report: Omit<Report, 'claim' | 'batch'>): Promise<boolean> {
    const { api, claim, signal } = this;
    const json = { claim, batch: ++this.#batch, ...report };
    const { checkpointBatch } = await this.#whenServerHasRoom(() =>
      api.json(receiptSchema, 'POST', '/worker/report', { json, signal }),
    );
    return checkpointBatch === json.batch;
  }
}
