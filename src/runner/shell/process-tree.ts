import { readdirSync, readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { codeOf } from '../../protocol/error-details.js';

/** Every process of a command inherits this variable, so one that left its session can still be found. */
export const COMMAND_MARKER = 'ORCHEX_COMMAND_ID';

/** Runners in a task's container go by this name, so that an agent's `pkill node` spares them. */
export const RUNNER_TITLE = 'orchex-runner';

interface ProcessInfo {
  pid: number;
  name: string;
  parent: number;
  session: number;
  marker: string | undefined;
}

function readProcess(pid: number): ProcessInfo[] {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
    const [state, parent, , session] = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    if (state === 'Z') return [];
    const name = stat.slice(stat.indexOf('(') + 1, stat.lastIndexOf(')'));
    return [{ pid, name, parent: Number(parent), session: Number(session), marker: markerOf(pid) }];
  } catch {
    return []; // It ended meanwhile.
  }
}

function markerOf(pid: number): string | undefined {
  try {
    return readFileSync(`/proc/${pid}/environ`, 'latin1')
      .split('\0')
      .find((entry) => entry.startsWith(`${COMMAND_MARKER}=`))
      ?.slice(COMMAND_MARKER.length + 1);
  } catch {
    return undefined; // It is in another group, or has ended.
  }
}

function allProcesses(): ProcessInfo[] {
  return readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .map(Number)
    .flatMap(readProcess);
}

function commandProcesses(shellPid: number, commandId: string): number[] {
  const all = allProcesses();
  // A server that an earlier command left in the session carries that command's marker, and stays.
  const found = new Set(
    all
      .filter(({ marker, session }) => marker === commandId || (marker === undefined && session === shellPid))
      .map(({ pid }) => pid),
  );
  for (const pid of found) for (const child of all) if (child.parent === pid) found.add(child.pid);
  return [...found];
}

export function send(pid: number, signal: NodeJS.Signals): void {
  try {
    process.kill(pid, signal);
  } catch {
    // It ended meanwhile.
  }
}

/** With SIGSTOP as `first`, no process can fork or be orphaned out of reach before all are killed. */
export function killCommand(shellPid: number, commandId: string, first: 'SIGSTOP' | 'SIGKILL'): void {
  const stopped = new Set<number>();
  for (let count = -1; count !== stopped.size;) {
    count = stopped.size;
    for (const pid of commandProcesses(shellPid, commandId)) {
      send(pid, first);
      stopped.add(pid);
    }
  }
  for (const pid of stopped) send(pid, 'SIGKILL');
}

/** Ends every process in the container but the runner and init. */
export function killAllOthers(): void {
  send(-1, 'SIGKILL');
}

/** Ends every process but init and those with this name. */
export function killAllBut(spared: string): void {
  for (const { pid, name } of allProcesses()) if (pid !== 1 && name !== spared) send(pid, 'SIGKILL');
}

/** Asks the kernel in one step, since a process that keeps forking can slip through a listing. */
export function hasOtherProcesses(): boolean {
  try {
    return process.kill(-1, 0);
  } catch (error) {
    return codeOf(error) !== 'ESRCH';
  }
}

/** How a shell would report a child's end. */
export function exitStatus(code: number | null, signal: NodeJS.Signals | null): number {
  return signal ? 128 + constants.signals[signal] : (code ?? 126);
}
