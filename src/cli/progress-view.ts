/** What `run` shows while it works. */
import { styleText } from 'node:util';
import { addCosts, chargeIn, COMBINED_CHECK_ID, type RunEvent, type StreamStatus } from '../core/events.js';
import { remember } from '../core/memoize.js';
import { printableLine } from '../core/text.js';
import { formatCost } from '../report/wording.js';
import { displayName, progressLines } from './event-lines.js';
import { canRedraw } from './terminal.js';

const FRAME_MS = 100;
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
const SHOWN_FIRST: StreamStatus[] = ['in_progress', 'failed', 'awaiting_approval'];
const MAX_NAME_CHARS = 28;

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

interface ProgressView extends Disposable {
  show(event: RunEvent): void;
  /** Holds back all output until the result is disposed, so that a question can be asked. */
  hold(): Disposable;
}

/** A live view on a terminal, and plain lines anywhere else. */
export async function openProgressView(
  screen: NodeJS.WriteStream,
  env: NodeJS.ProcessEnv,
): Promise<ProgressView> {
  const isLive = canRedraw(screen, env) && screen.rows > 0;
  const lines = isLive ? new LiveLines() : undefined;
  // The cursor stays visible, since hiding it would install signal handlers that end the process.
  const update = isLive
    ? (await import('log-update')).createLogUpdate(screen, { showCursor: true })
    : undefined;
  const progressLine = progressLines();
  let held: string[] | undefined;
  const draw = (): void => {
    if (lines && !held) update?.(lines.render(Date.now(), screen));
  };
  const print = (text: string): void => {
    update?.clear();
    screen.write(text);
  };
  const timer = isLive ? setInterval(draw, FRAME_MS).unref() : undefined;
  return {
    show(event) {
      lines?.add(event);
      const line = !isLive || staysOnScreen(event) ? progressLine(event) : undefined;
      if (line === undefined) return;
      if (held) held.push(`${line}\n`);
      else print(`${line}\n`);
    },
    hold() {
      update?.clear();
      const waiting: string[] = [];
      held = waiting;
      return {
        [Symbol.dispose]() {
          held = undefined;
          print(waiting.join(''));
        },
      };
    },
    [Symbol.dispose]() {
      clearInterval(timer);
      update?.clear();
    },
  };
}

/** What stays on the screen above the live lines. */
function staysOnScreen(event: RunEvent): boolean {
  if (event.type === 'notice') return event.level === 'warning' || event.streamId === undefined;
  return ['run_started', 'write_refused', 'connection', 'granted', 'attempt_finished'].includes(event.type);
}

/** One line for each stream, which shows its latest state. */
class LiveLines {
  readonly #rows = new Map<string, Row>();

  add(event: RunEvent): void {
    if (event.type === 'run_started') for (const { id } of event.streams) this.#rowOf(id);
    else if (event.type === 'combined_check_finished')
      this.#end(this.#rowOf(COMBINED_CHECK_ID), event.failure ? 'failed' : 'complete', '', event.time);
    else if ('streamId' in event && event.streamId !== undefined)
      this.#update(this.#rowOf(event.streamId), event);
  }

  /** If the screen is too small for all streams, it shows first those that run, have failed or wait for approval. */
  render(now: number, screen: NodeJS.WriteStream): string {
    const rows = [...this.#rows.values()];
    const room = Math.max(2, (screen.rows || 24) - 3);
    const rank = ({ status }: Row): number =>
      SHOWN_FIRST.includes(status) ? SHOWN_FIRST.indexOf(status) : SHOWN_FIRST.length;
    const shown = rows.length <= room ? rows : rows.toSorted((a, b) => rank(a) - rank(b)).slice(0, room);
    const width = Math.min(MAX_NAME_CHARS, Math.max(0, ...shown.map(({ name }) => name.length)));
    const lines = shown.map((row) => {
      const [mark, colour] = MARKS[row.status];
      const figures = [
        elapsed(row, now).padStart(6),
        ...(row.tokens > 0 ? [`${compactNumber(row.tokens)} tok`, formatCost(row.costUsd)] : []),
      ].join('  ');
      const text = printableLine(
        `${row.name.slice(0, width).padEnd(width)}  ${row.phase.padEnd(8)} ${figures}  ${row.activity}`,
      );
      const symbol = mark || SPINNER[Math.floor(now / FRAME_MS) % SPINNER.length]!;
      return `${styleText(colour, symbol, { stream: screen })} ${text.slice(0, (screen.columns || 80) - 3).trimEnd()}`;
    });
    const done = rows.filter(({ status }) => status === 'complete').length;
    if (shown.length < rows.length)
      lines.push(`  and ${rows.length - shown.length} more; ${done} of ${rows.length} complete`);
    return lines.join('\n');
  }

  #rowOf(id: string): Row {
    return remember(this.#rows, id, () => ({
      name: displayName(id),
      status: 'pending',
      phase: 'waiting',
      activity: '',
      tokens: 0,
      costUsd: 0,
    }));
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
    const phase = status === 'awaiting_approval' ? 'approval' : status;
    Object.assign(row, { status, phase, activity, endedAt });
  }
}

function elapsed({ startedAt, endedAt }: Row, now: number): string {
  if (startedAt === undefined) return '';
  const seconds = Math.floor(((endedAt ?? now) - startedAt) / 1000);
  return seconds < 60
    ? `${seconds}s`
    : `${Math.floor(seconds / 60)}m${String(seconds % 60).padStart(2, '0')}s`;
}

function compactNumber(amount: number): string {
  return new Intl.NumberFormat('en', { notation: 'compact', maximumFractionDigits: 1 }).format(amount);
}
