import * as z from 'zod/mini';
import type { CommandStatus } from '../../protocol/command.js';
import { CommandError } from './errors.js';
import { adviseOnRefusal, describeOwned, findRefusal } from './refusals.js';
import { tool } from './tool.js';

const DEFAULT_TIMEOUT_SECONDS = 120;
const MAX_TIMEOUT_SECONDS = 3600;
const MAX_BYTES_PER_OUTPUT = 14_000;

export const bashTool = tool({
  name: 'bash',
  tags: ['shell'],
  description:
    'Run a shell command in the workspace. Each call is a new shell with no terminal and no input. ' +
    `timeout is in seconds (default ${DEFAULT_TIMEOUT_SECONDS}, at most ${MAX_TIMEOUT_SECONDS}). ` +
    'Long output loses its middle.',
  input: z.strictObject({
    command: z.string().check(z.minLength(1)),
    timeout: z.optional(z.number().check(z.positive())),
  }),
  async run({ command, timeout = DEFAULT_TIMEOUT_SECONDS }, { environment, owns }) {
    const seconds = Math.min(timeout, MAX_TIMEOUT_SECONDS);
    const result = await environment.shell(command, {
      timeoutMs: Math.ceil(seconds * 1000),
      maxOutputBytes: MAX_BYTES_PER_OUTPUT,
    });
    const refused = await findRefusal(command, result, environment);
    for (const path of refused ?? []) environment.report({ type: 'write_refused', path });

    const report = [
      describeStatus(result, seconds, environment.isTask),
      result.stdout.toString().trimEnd(),
      result.stderr.length > 0 && `[stderr]\n${result.stderr.toString().trimEnd()}`,
      refused &&
        (refused.length > 0 || !environment.isTask) &&
        `[Access was refused. ${refused.length > 0 ? adviseOnRefusal(owns, environment) : describeOwned(owns)}]`,
    ]
      .filter(Boolean)
      .join('\n');
    if (result.timedOut) throw new CommandError(report, 'TIMED_OUT');
    if (result.exitCode !== 0) throw new CommandError(report, 'COMMAND_FAILED');
    return report;
  },
});

function describeStatus(
  { exitCode, signal, timedOut, limit }: CommandStatus,
  seconds: number,
  isTask = false,
): string {
  return [
    `Exit code ${exitCode}${signal ? ` (${signal})` : ''}.`,
    timedOut && `Stopped at its timeout of ${seconds} seconds. Pass a larger timeout if it needs longer.`,
    limit &&
      `It ran into the sandbox's ${limit} limit${isTask ? '' : `, which sandbox.${limit} in the manifest raises`}.`,
  ]
    .filter(Boolean)
    .join(' ');
}
