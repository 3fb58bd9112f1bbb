import { styleText } from 'node:util';
import { addCosts, chargeIn, COMBINED_CHECK_ID, type RunEvent } from '../core/events.js';
import { printableLine } from '../core/text.js';
import type { StreamStatus } from '../manifest/manifest.js';
import { formatCost } from '../report/wording.js';

const SPINNER = '⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏';
const MARKS = {
  pending: ['·', 'dim'],
  in_progress: ['', 'cyan'],
  complete: ['✓', 'green'],
  failed: ['✗', 'red'],
  skipped: ['-', 'dim'],
  blocked: ['-', 'red'],
  awaiting_approval: ['?', 'yellow'],
} as const;
const MAX_NAME = 28;

interface Row {
  name: string;
  status: StreamStatus;
  phase: string;
  activity: string;
  startedAt?: number;
  endedAt?: number;
  tokens: number;
  costUsd: number | null;
}

/** A line for each stream, as the events so far leave it. */
export class LiveLines {
  readonly #rows = new Map<string, Row>();

  add(event: RunEvent): void {
    if (event.type === 'run_started') for (const { id } of event.streams) this.#rowOf(id);
    else if (event.type === 'combined_check_finished')
      this.#end(this.#rowOf(COMBINED_CHECK_ID), event.failure ? 'failed' : 'complete', '', event.time);
    else if ('streamId' in event && event.streamId !== undefined)
      this.#update(this.#rowOf(event.streamId), event);
  }

  /** Where not all fit, those at work come first. */
  render(now: number, screen: NodeJS.WriteStream): string {
    const rows = [...this.#rows.values()];
    const room = Math.max(2, (screen.rows || 24) - 3);
    const rank = ({ status }: Row): number =>
      ['in_progress', 'failed', 'awaiting_approval'].indexOf(status) >>> 0;
    const shown = rows.length <= room ? rows : rows.toSorted((a, b) => rank(a) - rank(b)).slice(0, room);
    const width = Math.min(MAX_NAME, Math.max(0, ...shown.map(({ name }) => name.length)));
    const lines = shown.map((row) => {
      const [mark, colour] = MARKS[row.status];
      const figures = [
        elapsed(row, now).padStart(6),
        ...(row.tokens > 0 ? [`${tokens(row.tokens)} tok`, formatCost(row.costUsd)] : []),
      ].join('  ');
      const text = printableLine(
        `${row.name.slice(0, width).padEnd(width)}  ${row.phase.padEnd(8)} ${figures}  ${row.activity}`,
      );
      const symbol = mark || SPINNER[Math.floor(now / 100) % SPINNER.length]!;
      return `${styleText(colour, symbol, { stream: screen })} ${text.slice(0, (screen.columns || 80) - 3).trimEnd()}`;
    });
    const done = rows.filter(({ status }) => status === 'complete').length;
    return [
      ...lines,
      ...(shown.length < rows.length
        ? [`  and ${rows.length - shown.length} more; ${done} of ${rows.length} complete`]
        : []),
    ].join('\n');
  }

  #rowOf(id: string): Row {
    const row = this.#rows.get(id) ?? {
      name: id === COMBINED_CHECK_ID ? 'combined check' : id,
      status: 'pending',
      phase: 'waiting',
      activity: '',
      tokens: 0,
      costUsd: 0,
    };
    this.#rows.set(id, row);
    return row;
  }

  #update(row: Row, event: RunEvent): void {
    if (event.type === 'stream_finished')
      return this.#end(row, event.status, event.reason ?? event.failure?.category ?? '', event.time);
    if (row.status === 'pending')
      Object.assign(row, { status: 'in_progress', phase: 'prepare', startedAt: event.time });
    if (event.type === 'attempt_started')
      Object.assign(row, { name: event.attemptId, phase: 'prepare', activity: '' });
    else if (event.type === 'phase') Object.assign(row, { phase: event.phase, activity: '' });
    else if (event.type === 'notice' && event.level === 'info') row.activity = event.message.trim();
    else if (event.type === 'command_started') row.activity = event.command;
    else if (event.type === 'tool_started') row.activity = `${event.tool} ${event.detail}`;
    else if (event.type === 'message') row.activity = 'asking the model';
    const charge = chargeIn(event);
    if (!charge) return;
    row.tokens += charge.usage.input + charge.usage.output;
    row.costUsd = addCosts(row.costUsd, charge.costUsd);
  }

  #end(row: Row, status: StreamStatus, activity: string, endedAt: number): void {
    Object.assign(row, {
      status,
      phase: status === 'awaiting_approval' ? 'approval' : status,
      activity,
      endedAt,
    });
  }
}

function elapsed({ startedAt, endedAt }: Row, now: number): string {
  if (startedAt === undefined) return '';
  const seconds = Math.floor(((endedAt ?? now) - startedAt) / 1000);
  return seconds < 60
    ? `${seconds}s`
    : `${Math.floor(seconds / 60)}m${String(seconds % 60).padStart(2, '0')}s`;
}

function tokens(amount: number): string {
  return new Intl.NumberFormat('en', { notation: 'compact', maximumFractionDigits: 1 }).format(amount);
}
