const MESSAGES = {
  memory: 'it ran out of memory (raise sandbox.memory)',
  pids: 'it reached the limit on processes (raise sandbox.pids)',
  disk: 'it reached the disk limit (raise sandbox.disk)',
  time: 'it ran out of time (raise timeoutMs)',
} as const;

/** Names a sandbox limit that was hit, with the setting that raises it. */
export function limitMessage(limit: keyof typeof MESSAGES): string {
  return MESSAGES[limit];
}

/** The limit that a system error in the runner points to. */
export function limitBehind(code: string | undefined): keyof typeof MESSAGES | undefined {
  if (code === 'EFBIG' || code === 'ENOSPC') return 'disk';
  if (code === 'EAGAIN') return 'pids';
  return code === 'ENOMEM' ? 'memory' : undefined;
}
