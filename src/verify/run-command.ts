import { type Stage, StreamError } from '../errors.js';
import type { AttemptEvent, Phase } from '../events.js';
import { limitMessage } from '../sandbox/limit-message.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import type { FinishedCommand } from './command-failure.js';

/** How long the runner gets to report a timeout itself, with the output, before the host steps in. */
const GRACE_MS = 5000;

export interface CommandContext {
  phase: Phase;
  stage?: Stage;
  timeoutMs: number;
  emit(event: AttemptEvent): void;
}

/** Runs one of the manifest's commands and reports it. */
export async function runCommand(
  sandbox: Sandbox,
  command: string,
  { phase, stage, timeoutMs, emit }: CommandContext,
): Promise<FinishedCommand> {
  emit({ type: 'command_started', phase, stage, command });
  using _deadline = sandbox.deadline(
    timeoutMs + GRACE_MS,
    new StreamError('timeout', `\`${command}\` failed: ${limitMessage('time')}.`, { stage }),
  );
  const {
    stdout,
    stderr,
    failedLines = [],
    refused = [],
    ...status
  } = await sandbox.exec(command, {
    timeoutMs,
    // A stage gives a verdict, which no failed line may slip past.
    lines: stage ? 'stop' : 'report',
    findsRefusals: phase === 'work',
  });
  const outputs = [stdout, stderr]
    .filter((bytes) => bytes.length > 0)
    .map((bytes) => bytes.toString().replace(/\n?$/, '\n'));
  const outcome = { command, ...status, output: outputs.join('') };
  emit({ type: 'command_finished', phase, stage, ...outcome });
  for (const path of refused) emit({ type: 'write_refused', path });
  return { ...outcome, outputs, failedLines };
}

/** Runs the commands in order within one time limit, up to and including the first that fails. */
export async function runInOrder(
  sandbox: Sandbox,
  commands: string[],
  context: CommandContext,
): Promise<FinishedCommand[]> {
  const deadline = Date.now() + context.timeoutMs;
  const finished: FinishedCommand[] = [];
  for (const command of commands) {
    finished.push(
      await runCommand(sandbox, command, { ...context, timeoutMs: Math.max(1, deadline - Date.now()) }),
    );
    if (finished.at(-1)!.exitCode !== 0) break;
  }
  return finished;
}

/** A script's exit code is its last line's, which can hide that an earlier one failed. */
export function failedLineWarnings(
  key: 'setup' | 'commands',
  { exitCode, failedLines = [] }: FinishedCommand,
): string[] {
  return (exitCode === 0 ? failedLines : []).map(
    (failed) =>
      `A line of ${key} failed with exit code ${failed.exitCode}, and the script went on: ${failed.line}`,
  );
}
