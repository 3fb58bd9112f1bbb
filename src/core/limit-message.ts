import type { Problem } from './errors.js';

const SANDBOX_LIMITS = {
  memory: { reached: 'it ran out of memory', setting: 'sandbox.memory' },
  pids: { reached: 'it reached the limit on processes', setting: 'sandbox.pids' },
  disk: { reached: 'it reached the disk limit', setting: 'sandbox.disk' },
  time: { reached: 'it ran out of time', setting: 'timeoutMs' },
} as const;

export type SandboxLimit = keyof typeof SANDBOX_LIMITS;

/** Names a sandbox limit that was hit, with the setting that raises it. */
export function limitMessage(limit: SandboxLimit): string {
  return `${SANDBOX_LIMITS[limit].reached} (raise ${SANDBOX_LIMITS[limit].setting})`;
}

/** As `limitMessage`, but as data. `what` says what happened, as in "The sandbox died". */
export function limitProblem(what: string, limit: SandboxLimit): Problem {
  const { reached, setting } = SANDBOX_LIMITS[limit];
  return { code: `${limit}_limit`, cause: `${what}: ${reached}.`, remedy: `Raise ${setting}.` };
}

/** The message and the options for an error about a limit: `new StreamError('limit', ...limitFailure(…))`. */
export function limitFailure(what: string, limit: SandboxLimit): [message: string, { problem: Problem }] {
  return [`${what}: ${limitMessage(limit)}.`, { problem: limitProblem(what, limit) }];
}

/** The limit that a system error in the runner points to. */
export function limitBehind(code: string | undefined): SandboxLimit | undefined {
  if (code === 'EFBIG' || code === 'ENOSPC') return 'disk';
  if (code === 'EAGAIN') return 'pids';
  return code === 'ENOMEM' ? 'memory' : undefined;
}
