import type { AttemptEvent } from '../core/events.js';
import type { RecordedEvent } from '../store/past-runs.js';
import { type List, type Span, textList, toneOf } from './report.js';
import { formatDuration } from './wording.js';

const ENDS_A_PHASE = ['phase', 'attempt_finished', 'stream_finished', 'combined_check_finished'];

/** Gathers what one stream or job did from its events. */
export class Activity {
  readonly spans: Span[] = [];
  readonly #checks: List['items'] = [];
  readonly #refused = new Set<string>();
  readonly #discarded = new Set<string>();
  readonly #newFiles = new Map<string, string>();
  readonly #connections = new Map<
    string,
    { text: string; allowed: boolean; reason?: string; count: number }
  >();
  #current: Span | undefined;

  add(event: RecordedEvent | (AttemptEvent & { time: number })): void {
    if (this.#current) this.#current.to = event.time;
    if (ENDS_A_PHASE.includes(event.type)) this.#current = undefined;
    switch (event.type) {
      case 'phase':
        this.spans.push((this.#current = { phase: event.phase, from: event.time, to: event.time }));
        break;
      case 'attempt_started':
        this.#checks.length = 0;
        // The image and the sandbox are made before any phase is announced.
        this.spans.push((this.#current = { phase: 'prepare', from: event.time, to: event.time }));
        break;
      case 'command_finished':
        if (event.phase === 'verify')
          this.#checks.push({
            text: event.command,
            note: `${event.timedOut ? 'timed out' : `exit code ${event.exitCode}`}, ${formatDuration(event.durationMs)}`,
            tone: event.exitCode === 0 ? 'passed' : 'failed',
          });
        break;
      case 'stage_finished':
        if (event.outcome === 'failed' || (event.outcome === 'passed' && event.stage !== 'verify'))
          this.#checks.push({
            text: `${event.stage} stage`,
            note: event.detail,
            tone: toneOf(event.outcome),
          });
        break;
      case 'write_refused':
        this.#refused.add(event.path);
        break;
      case 'discarded':
        for (const path of event.paths) this.#discarded.add(path);
        break;
      case 'new_files':
        for (const path of event.paths) this.#newFiles.set(path, event.phase);
        break;
      case 'connection': {
        const { allowed, reason } = event;
        const text = `${event.host}:${event.port}`;
        const count = (this.#connections.get(`${allowed} ${text}`)?.count ?? 0) + 1;
        this.#connections.set(`${allowed} ${text}`, { text, allowed, reason, count });
      }
    }
  }

  get lists(): List[] {
    const connections = [...this.#connections.values()].sort((a, b) => Number(a.allowed) - Number(b.allowed));
    return [
      { title: 'Verification', hidesCount: true, items: this.#checks },
      textList('Refused writes', [...this.#refused]),
      textList('Discarded files', [...this.#discarded]),
      {
        title: 'New files that do not land',
        items: Array.from(this.#newFiles, ([text, phase]) => ({ text, note: `made in ${phase}` })),
      },
      {
        title: 'Connections',
        items: connections.map(({ text, allowed, reason, count }) => ({
          text,
          note: `${allowed ? 'allowed' : 'refused'} ${count}×${reason ? `: ${reason}` : ''}`,
          tone: allowed ? 'passed' : 'failed',
        })),
      },
    ];
  }
}
