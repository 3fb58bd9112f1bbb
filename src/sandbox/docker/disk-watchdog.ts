import type { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import type Dockerode from 'dockerode';
import { limitFailure } from '../../core/limit-message.js';
import { DISK_BLOCK_BYTES, LIMITS } from '../../core/limits.js';
import { messageOf } from '../../protocol/error-details.js';
import { SandboxError } from '../runner-link.js';
import { dial, type Engine } from './engine/engine.js';

/** How fast a sandbox is taken to fill the disk, in bytes per millisecond: 1 GB, or 50,000 files, a second. */
const FILL_RATE = { content: 1_000_000, entries: 50 * DISK_BLOCK_BYTES };
const PAUSE_MS = { min: 250, max: 60_000 };
/** Measuring walks the container's files, and may take this share of the time. */
const MAX_TIME_SHARE = 0.2;
const TRIES = 5;

type Part = keyof typeof FILL_RATE;
/** Measures in bytes what a container has written: the files' content, and a block for each entry. */
export type DiskGauge = Record<Part, (signal: AbortSignal) => Promise<number>>;

export function diskGauge({ docker }: Engine, id: string): DiskGauge {
  return {
    async content(abortSignal) {
      const options = { size: true, abortSignal } as Dockerode.ContainerInspectOptions;
      const { SizeRw = -1 } = (await docker.getContainer(id).inspect(options)) as { SizeRw?: number };
      return SizeRw;
    },
    async entries(abortSignal) {
      const request = {
        path: `/containers/${id}/changes`,
        method: 'GET',
        isStream: true,
        abortSignal,
        statusCodes: { 200: true },
      };
      const listing = await dial<Readable>(docker, request);
      // The list can be huge, so its objects are counted unparsed. A brace in a name only adds to the count.
      let count = 0;
      for await (const chunk of listing as AsyncIterable<Buffer>)
        for (let at = chunk.indexOf('{'); at !== -1; at = chunk.indexOf('{', at + 1)) count++;
      return count * DISK_BLOCK_BYTES;
    },
  };
}

/**
 * Stops a container that has written more than its limit. It asks the engine, since a command can freeze the runner. It
 * waits until the remaining room could have been filled, so a short-lived sandbox is never polled.
 */
export class DiskWatchdog implements Disposable {
  readonly #used = { content: 0, entries: 0 };
  readonly #measuredAt = { content: performance.now(), entries: performance.now() };
  readonly #closed = new AbortController();

  constructor(
    private readonly gauge: DiskGauge,
    private readonly limitBytes: number,
    private readonly container: { stop(reason: Error): void },
  ) {
    // Polling ends by throwing, after `container.stop` has been given the reason, so the rejection can be ignored.
    for (const part of ['content', 'entries'] as const) this.#poll(part).catch(() => {});
  }

  [Symbol.dispose](): void {
    this.#closed.abort();
  }

  /** The last check, once nothing writes any more. Throws if the limit is passed. */
  async check(): Promise<void> {
    await this.#measure('content');
    if (performance.now() - this.#measuredAt.entries >= this.#timeToFill('entries'))
      await this.#measure('entries');
  }

  async #poll(part: Part): Promise<never> {
    for (let costMs = 0; ;) {
      const pause = Math.max(PAUSE_MS.min, costMs / MAX_TIME_SHARE, this.#timeToFill(part));
      await sleep(Math.min(pause, PAUSE_MS.max), undefined, { signal: this.#closed.signal });
      const startedAt = performance.now();
      await this.#measure(part);
      costMs = performance.now() - startedAt;
    }
  }

  get #room(): number {
    return this.limitBytes - this.#used.content - this.#used.entries;
  }

  #timeToFill(part: Part): number {
    return this.#room / FILL_RATE[part];
  }

  async #measure(part: Part): Promise<void> {
    const startedAt = performance.now();
    this.#used[part] = await this.#read(part);
    this.#measuredAt[part] = startedAt;
    if (this.#room < 0)
      this.#stop(new SandboxError('limit', ...limitFailure('The sandbox was stopped', 'disk')));
  }

  /** The engine's walk can trip over a folder that is being removed, so one failure proves nothing. */
  async #read(part: Part): Promise<number> {
    const timeout = AbortSignal.timeout(LIMITS.runnerScanMs);
    const signal = AbortSignal.any([this.#closed.signal, timeout]);
    let fault = 'it reports no size';
    for (let tries = 0; tries < TRIES && !signal.aborted; tries++) {
      if (tries > 0) await sleep(PAUSE_MS.min);
      try {
        const bytes = await this.gauge[part](signal);
        if (bytes >= 0) return bytes;
      } catch (error) {
        fault = messageOf(error).trim();
      }
    }
    this.#closed.signal.throwIfAborted();
    return this.#stop(unmeasurable(timeout.aborted ? 'it does not answer' : fault));
  }

  #stop(reason: Error): never {
    this.container.stop(reason);
    throw reason;
  }
}

function unmeasurable(fault: string): SandboxError {
  return new SandboxError(
    'environment',
    `The sandbox was stopped because the engine cannot measure its files (${fault}), so sandbox.disk would not hold. Use an engine with overlay storage.`,
  );
}
