/** Node fires a longer timer at once. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

export interface CommandOptions {
  timeoutMs?: number;
  stdin?: Buffer;
  /** Relative to the workspace. */
  cwd?: string;
  env?: Record<string, string>;
  /** For each of stdout and stderr. Past it, the middle is replaced by a line that counts what was left out. */
  maxOutputBytes?: number;
}

export interface CommandStatus {
  /** 128 plus the signal's number when a signal ended the command, so never 0 then. */
  exitCode: number;
  signal?: string;
  timedOut: boolean;
  /** The sandbox limit that the command ran into. */
  limit?: 'memory' | 'pids' | 'disk';
  durationMs: number;
}

export interface CommandResult extends CommandStatus {
  stdout: Buffer;
  stderr: Buffer;
}

/** How programs word the kernel's refusal of a write. */
export const REFUSAL = /permission denied|operation not permitted|read-only file system/i;
/** The shell words a file that is not executable the same way, and exits with this. */
export const NOT_EXECUTABLE = 126;
