import { EXIT, UsageError } from '../../errors.js';
import { openLoneSandbox } from '../../library/open-lone-sandbox.js';
import { someOf } from '../../protocol/wording.js';
import { runInTerminal } from '../../sandbox/run-in-terminal.js';
import { ProjectStore } from '../../store/project-store.js';
import { printable, printableLine } from '../../terminal-text.js';
import type { CommonFlags } from '../common-flags.js';
import { interruptSignal } from '../interrupt.js';
import { showSurroundings } from './show-surroundings.js';
import { type StreamAsLeft, streamAsLeft } from './stream-as-left.js';

interface ShellFlags extends CommonFlags {
  run?: string;
  command?: string;
}

/** Opens a shell in a sandbox as the stream left it, and returns the shell's exit code. */
export async function shellCommand(
  streamId: string,
  { root, json, run, command }: ShellFlags,
): Promise<number> {
  const { stdin, stdout, stderr, env } = process;
  if (json) throw new UsageError('A shell has no JSON result. Leave out --json.');
  const hasTerminal = stdin.isTTY && stdout.isTTY;
  const store = new ProjectStore(root);
  const left = await streamAsLeft(store, streamId, run);
  if (!hasTerminal && command === undefined)
    throw new UsageError('An interactive shell needs a terminal. Give a command with -c.');
  store.create();

  const signal = interruptSignal();
  try {
    await using opened = await openLoneSandbox({ ...left, store, env, signal, emit: showSurroundings });
    const { sandbox, services } = opened;
    for (const line of introduction(left)) stderr.write(`${printableLine(line)}\n`);
    if (hasTerminal)
      return await runInTerminal(services.host.engine, sandbox, { stdin, stdout, type: env.TERM }, command);

    const result = await sandbox.exec(command!, { timeoutMs: left.stream.timeoutMs });
    stdout.write(printable(result.stdout.toString()));
    stderr.write(printable(result.stderr.toString()));
    if (result.timedOut) stderr.write("The command ran past the stream's timeoutMs.\n");
    return result.exitCode;
  } catch (error) {
    if (signal.aborted) return EXIT.interrupted;
    throw error;
  }
}

function introduction({ run, stream, startFrom }: StreamAsLeft): string[] {
  const { status, discarded } = run.streams[stream.id]!;
  return [
    `${stream.id} as run ${run.runId} left it (${status}). Nothing that you do here lands.`,
    ...(startFrom ? [] : ['That run recorded no changes of this stream, so this is what it started from.']),
    ...(discarded.length > 0 ? [`Discarded, and so not restored: ${someOf(discarded)}`] : []),
    'Your later edits to other files show through.',
  ];
}
