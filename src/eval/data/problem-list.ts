import { UsageError } from '../../errors.js';
import { count } from '../../protocol/wording.js';
import { printableLine } from '../../terminal-text.js';

const SHOWN = 10;

/** Collects what is wrong with an input, so that one run tells the user of several faults. */
export class ProblemList {
  private readonly shown: string[] = [];
  private count = 0;

  constructor(private readonly subject: string) {}

  add(place: string, cause: string): void {
    if (this.count++ < SHOWN) this.shown.push(printableLine(`${place}: ${cause}`));
  }

  throwIfAny(): void {
    if (this.count === 0) return;
    const heading = `${printableLine(this.subject)} has ${count(this.count, 'problem')}:`;
    const rest = this.count > SHOWN ? [`and ${this.count - SHOWN} more`] : [];
    throw new UsageError([heading, ...this.shown, ...rest].join('\n  '));
  }
}

/** A value from a file, short enough for a message. */
export function quoted(text: string): string {
  return JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}...` : text);
}
