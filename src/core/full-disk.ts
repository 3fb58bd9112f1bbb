/** Turns the system's error for a full disk into one that names the path and a remedy. */
import { appendFileSync } from 'node:fs';
import { codeOf } from '../protocol/error-details.js';
import { EnvironmentError, OrchexError, type Problem } from './errors.js';
import { printableLine } from './text.js';

type SystemError = NodeJS.ErrnoException & { dest?: string };

/** Attaches `path` to a system error that lacks one, as every error of a write by descriptor does. */
export function withPath<Thrown>(error: Thrown, path: string): Thrown {
  const system = error as SystemError;
  if (error instanceof Error && system.syscall !== undefined && system.path === undefined)
    Object.assign(error, { path, message: `${error.message} '${path}'` });
  return error;
}

/** Runs a synchronous write, so that its errors carry `path`. */
export function writingTo<Result>(path: string, write: () => Result): Result {
  try {
    return write();
  } catch (error) {
    throw withPath(error, path);
  }
}

export function appendToFile(path: string, text: string): void {
  writingTo(path, () => appendFileSync(path, text));
}

/** It keeps the system error's `code` and `path`, for callers of the library who act on them. */
export class FullDiskError extends EnvironmentError {
  declare readonly problem: Problem;
  readonly code: string;
  readonly path?: string;

  constructor(system: Pick<SystemError, 'code' | 'path' | 'dest'>) {
    const path = system.dest ?? system.path;
    const failure = path === undefined ? 'A file cannot be written' : `Cannot write ${printableLine(path)}`;
    const [reason, remedy] =
      system.code === 'EDQUOT'
        ? ['the disk quota is used up', 'Delete files there or have the quota raised']
        : ['the disk is full', 'Free some space on it'];
    super(
      {
        code: 'disk_full',
        cause: `${failure}: ${reason} (${system.code}).`,
        remedy: `${remedy}, and try again.`,
      },
      { cause: system },
    );
    this.code = system.code!;
    this.path = path;
  }
}

/** The full disk behind `error`, also if another error wraps it. */
export function fullDiskBehind(error: unknown): FullDiskError | undefined {
  // A Set visits what is added while it is iterated, and only once, so a cycle of causes ends.
  const chain = new Set([error]);
  for (const link of chain) {
    if (link instanceof FullDiskError) return link;
    if (!(link instanceof Error)) continue;
    // An error from a sandbox has the code but no system call. It is about the sandbox's limit, not this disk.
    if (['ENOSPC', 'EDQUOT'].includes(codeOf(link) ?? '') && 'syscall' in link)
      return new FullDiskError(link as SystemError);
    // When a `using` block and its clean-up both fail, the two errors are in `suppressed` and `error`.
    const { cause, suppressed, error: later } = link as Error & { suppressed?: unknown; error?: unknown };
    chain.add(cause).add(suppressed).add(later);
  }
  return undefined;
}

/** The error to show for `error`: itself, unless it is a full disk that nobody has put into words yet. */
export function explained(error: unknown): unknown {
  return error instanceof OrchexError ? error : (fullDiskBehind(error) ?? error);
}

/** For `catch`, where a promise leaves the library. */
export function throwExplained(error: unknown): never {
  throw explained(error);
}
