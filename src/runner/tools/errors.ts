import { codeOf } from '../../protocol/error-details.js';

const SPECIAL = ['SPECIAL_FILE', 'is a pipe, socket or device, not a regular file.'] as const;
const DENIED = ['UNREADABLE', 'cannot be read: permission denied.'] as const;
const BELOW_FILE = ['NOT_A_DIRECTORY', 'has a file where its path needs a directory.'] as const;
const FULL = ['DISK_FULL', 'cannot be written: the disk limit (sandbox.disk) is reached.'] as const;

const MEANINGS: Record<string, readonly [code: string, meaning: string]> = {
  ENOENT: ['NOT_FOUND', 'does not exist. Find the right path with list_files.'],
  EISDIR: ['IS_DIRECTORY', 'is a directory. See what it holds with list_files.'],
  ELOOP: ['LINK_LOOP', 'is a loop of symbolic links.'],
  ENXIO: SPECIAL,
  EACCES: DENIED,
  EPERM: DENIED,
  ENOTDIR: BELOW_FILE,
  EEXIST: BELOW_FILE,
  ENOSPC: FULL,
  EDQUOT: FULL,
  EFBIG: FULL,
};

/** An expected failure of a tool. The model is shown it and carries on. */
export class CommandError extends Error {
  override readonly name = 'CommandError';

  constructor(
    message: string,
    readonly code: string,
    /** Whether the same call may succeed later. */
    readonly retryable = false,
    readonly context?: Record<string, unknown>,
  ) {
    super(message);
  }
}

/** A failure whose message is already what the model should read. */
export class ExplainedError extends Error {}

/** A system error in words that the model can act on. */
export function fileError(error: unknown, path: string): CommandError {
  if (error instanceof CommandError) return error;
  const [code, meaning] = MEANINGS[codeOf(error) ?? ''] ?? ['IO_ERROR', `cannot be used: ${String(error)}`];
  return new CommandError(`${path} ${meaning}`, code, false, { path });
}
