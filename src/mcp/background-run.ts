import { EventEmitter, once } from 'node:events';
import type { RunEvent } from '../core/events.js';
import type { ApprovalRequest, Verdict } from '../run/approval.js';
import type { ManifestRunOptions } from '../run/run.js';

type RunControls = Required<Pick<ManifestRunOptions, 'signal' | 'approver' | 'onEvent'>>;

/** A run that outlasts the call that started it, because clients give up on a call after a minute. */
export class BackgroundRun {
  /** Resolves with the run's id, or rejects with what kept it from starting. */
  readonly started: Promise<string>;
  readonly ended: Promise<void>;
  hasEnded = false;
  readonly #stop = new AbortController();
  readonly #news = new EventEmitter().setMaxListeners(0);
  /** By stream, the requests for access that wait for the caller. */
  readonly #waiting = new Map<string, (verdict: Verdict | undefined) => void>();

  constructor(execute: (controls: RunControls) => Promise<unknown>) {
    const starting = once(this.#news, 'started').then(([runId]) => runId as string);
    const running = execute({
      signal: this.#stop.signal,
      approver: (request) => this.#ask(request),
      onEvent: (event: RunEvent) => {
        if (event.type === 'run_started') this.#news.emit('started', event.runId);
      },
    });
    this.started = Promise.race([starting, running.then(() => starting)]);
    // The run's record holds an error that stops it later.
    this.ended = running
      .catch(() => {})
      .then(() => {
        this.hasEnded = true;
        this.#news.emit('news');
      });
  }

  /** Returns false if the stream does not wait for an answer. */
  answer(streamId: string, verdict: Verdict): boolean {
    this.#waiting.get(streamId)?.(verdict);
    return this.#waiting.delete(streamId);
  }

  /** Resolves once the run has ended or waits for an answer, or when `signal` aborts. */
  async needsAttention(signal: AbortSignal): Promise<void> {
    if (!this.hasEnded && this.#waiting.size === 0)
      await once(this.#news, 'news', { signal }).catch(() => {});
  }

  /** As Ctrl-C does. Requests stay open, for a later run. */
  cancel(): Promise<void> {
    this.#stop.abort(new Error('Interrupted.'));
    for (const resolve of this.#waiting.values()) resolve(undefined);
    this.#waiting.clear();
    return this.ended;
  }

  /** Only a person approves a plan or a diff. Access is within the policy, so the caller could as well have declared it. */
  #ask({ streamId, access }: ApprovalRequest): Promise<Verdict | undefined> | undefined {
    if (!access || this.#stop.signal.aborted) return undefined;
    return new Promise((resolve) => {
      this.#waiting.set(streamId, resolve);
      this.#news.emit('news');
    });
  }
}
