import type { RunEvent } from '../core/events.js';
import { progressLine } from './event-lines.js';
import { canRedraw } from './terminal.js';

const FRAME_MS = 100;

export interface ProgressView extends Disposable {
  show(event: RunEvent): void;
  /** Leaves the screen to a question, until the result is disposed. */
  hold(): Disposable;
}

/** What stays on the screen above the live lines. */
function staysOnScreen(event: RunEvent): boolean {
  if (event.type === 'notice') return event.level === 'warning' || event.streamId === undefined;
  return ['run_started', 'write_refused', 'connection', 'attempt_finished'].includes(event.type);
}

/** A live view on a terminal, and plain lines anywhere else. */
export async function openProgressView(
  screen: NodeJS.WriteStream,
  env: NodeJS.ProcessEnv,
): Promise<ProgressView> {
  const isLive = canRedraw(screen, env) && screen.rows > 0;
  const lines = isLive ? new (await import('./live-lines.js')).LiveLines() : undefined;
  // The cursor stays visible, since hiding it would install signal handlers that end the process.
  const update = isLive
    ? (await import('log-update')).createLogUpdate(screen, { showCursor: true })
    : undefined;
  let held: string[] | undefined;
  const draw = (): void => void (!held && lines && update?.(lines.render(Date.now(), screen)));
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
      const waiting: string[] = (held = []);
      return { [Symbol.dispose]: () => ((held = undefined), print(waiting.join(''))) };
    },
    [Symbol.dispose]() {
      clearInterval(timer);
      update?.clear();
    },
  };
}
