import { addCosts } from '../../core/events.js';
import { printableLine } from '../../core/text.js';
import type { EvalEvent } from '../../eval/evaluate.js';
import { inRepeat } from '../../eval/folders.js';
import { formatCost } from '../../report/wording.js';
import { canRedraw } from '../terminal.js';

const BAR_WIDTH = 20;
const CLEAR_LINE = '\r\u001b[K';

export type Screen = Pick<NodeJS.WriteStream, 'isTTY' | 'columns'> & { write(text: string): unknown };

/** A line for each finished trial, and on a terminal a bar below them. */
export class ProgressBar implements Disposable {
  readonly #started = Date.now();
  readonly #timer: NodeJS.Timeout | undefined;
  #total = 0;
  #done = 0;
  #reused = 0;
  #resolved = 0;
  #lastFinish = 0;
  #costUsd: number | null | undefined;

  constructor(private readonly screen: Screen) {
    if (canRedraw(screen, process.env)) this.#timer = setInterval(() => this.#print(), 1000).unref();
  }

  show(event: EvalEvent): void {
    if (event.type === 'notice') return this.#print(event.message);
    if (event.type === 'planned') this.#total = event.trials;
    else if (event.type === 'spent')
      this.#costUsd = addCosts(this.#costUsd === undefined ? 0 : this.#costUsd, event.costUsd);
    else {
      const { instanceId, repeat, outcome, detail } = event.trial;
      this.#done++;
      if (outcome === 'resolved') this.#resolved++;
      if (event.isReused) this.#reused++;
      else this.#lastFinish = Date.now();
      const notes = [event.isReused && 'finished earlier', detail?.split('\n', 1)[0]].filter(Boolean);
      return this.#print(
        `[${this.#done}/${this.#total}] ${inRepeat(instanceId, repeat)}: ${outcome}` +
          (notes.length > 0 ? ` (${notes.join('; ')})` : ''),
      );
    }
    this.#print();
  }

  [Symbol.dispose](): void {
    clearInterval(this.#timer);
    if (this.#timer) this.screen.write(CLEAR_LINE);
  }

  #print(line?: string): void {
    const text = line === undefined ? '' : `${printableLine(line)}\n`;
    if (this.#timer) this.screen.write(CLEAR_LINE + text + this.#bar());
    else if (text) this.screen.write(text);
  }

  #bar(): string {
    if (this.#total === 0) return '';
    const filled = Math.floor((BAR_WIDTH * this.#done) / this.#total);
    const parts = [
      `[${'#'.repeat(filled).padEnd(BAR_WIDTH, '-')}] ${this.#done}/${this.#total}`,
      `${this.#resolved} resolved`,
      this.#costUsd !== undefined && `cost ${formatCost(this.#costUsd)}`,
      this.#timeLeft(),
    ];
    // The bar is cut to the terminal's width, because a wrapped line cannot be cleared.
    return parts
      .filter(Boolean)
      .join('  ')
      .slice(0, (this.screen.columns || 80) - 1);
  }

  /** Trials that had finished earlier took no time, so they say nothing of the pace. */
  #timeLeft(): string | undefined {
    const worked = this.#done - this.#reused;
    if (worked === 0 || this.#done === this.#total) return undefined;
    const end = this.#lastFinish + ((this.#lastFinish - this.#started) / worked) * (this.#total - this.#done);
    const minutes = Math.max(1, Math.ceil((end - Date.now()) / 60_000));
    return `about ${minutes < 60 ? '' : `${Math.floor(minutes / 60)} h `}${minutes % 60} min left`;
  }
}
