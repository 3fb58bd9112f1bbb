import { appendFileSync, closeSync, openSync, readSync, statSync } from 'node:fs';
import type { AttemptEvent } from '../events.js';

const MAX_LOG_BYTES = 128 * 1024 * 1024;
const PAGE_BYTES = 2 * 1024 * 1024;
const NEWLINE = 10;
const LOG_IS_FULL = {
  type: 'notice',
  level: 'warning',
  message: "The job's log is full. From here on it keeps only costs and the stages' results.",
};

/** A job's events, one a line. A position in it is a byte offset. */
export class JobLog {
  constructor(
    private readonly file: string,
    private readonly mostBytes = MAX_LOG_BYTES,
  ) {}

  get size(): number {
    return statSync(this.file, { throwIfNoEntry: false })?.size ?? 0;
  }

  append(events: (AttemptEvent & { time: number })[]): void {
    const { size, mostBytes } = this;
    if (size <= mostBytes) {
      this.#write(events);
      if (this.size > mostBytes) this.#write([{ ...LOG_IS_FULL, time: Date.now() }]);
    } else if (size <= 2 * mostBytes) this.#write(events.flatMap(essentialsOf));
  }

  #write(events: object[]): void {
    // The first newline ends a line that a crash cut short.
    if (events.length > 0)
      appendFileSync(this.file, `\n${events.map((event) => JSON.stringify(event)).join('\n')}\n`);
  }

  read(after: number): { events: Record<string, unknown>[]; next: number } {
    const left = this.size - after;
    if (left <= 0) return { events: [], next: after };
    const descriptor = openSync(this.file, 'r');
    try {
      for (let length = PAGE_BYTES; ; length *= 2) {
        const bytes = Buffer.allocUnsafe(Math.min(length, left));
        readSync(descriptor, bytes, 0, bytes.length, after);
        const end = length >= left ? left : bytes.lastIndexOf(NEWLINE) + 1;
        if (end > 0)
          return { events: bytes.toString('utf8', 0, end).split('\n').flatMap(parseLine), next: after + end };
      }
    } finally {
      closeSync(descriptor);
    }
  }
}

/** What a client's budgets and verdict rest on. */
function essentialsOf(event: AttemptEvent): object[] {
  if (event.type !== 'model_reply')
    return event.type === 'model_call_failed' || event.type === 'stage_finished' ? [event] : [];
  const { stop, usage } = event.reply;
  return [{ ...event, reply: { stop, usage, message: { role: 'assistant', text: '', toolCalls: [] } } }];
}

function parseLine(line: string): Record<string, unknown>[] {
  try {
    return line.startsWith('{') ? [JSON.parse(line) as Record<string, unknown>] : [];
  } catch {
    return [];
  }
}
