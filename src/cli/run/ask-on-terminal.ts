import { createInterface } from 'node:readline/promises';
import pLimit from 'p-limit';
import type { ApprovalRequest, Approver, Verdict } from '../../supervisor/approval.js';
import { printable, printableLine } from '../../terminal-text.js';
import { colourPatch } from '../colour-patch.js';

/** Asks one question at a time. `hold` keeps other output off the screen until its result is disposed. */
export function askOnTerminal(signal: AbortSignal, hold: () => Disposable): Approver | undefined {
  if (!process.stdin.isTTY || !process.stderr.isTTY) return undefined;
  const oneAtATime = pLimit(1);
  return (request) =>
    oneAtATime(async () => {
      if (signal.aborted) return undefined;
      using _held = hold();
      return await ask(request, signal);
    });
}

async function ask(
  { streamId, subject, reason, text }: ApprovalRequest,
  signal: AbortSignal,
): Promise<Verdict | undefined> {
  const shown = subject === 'diff' ? colourPatch(printable(text), process.stderr) : printable(text);
  process.stderr.write(
    `\n${shown.trimEnd()}\n\n${printableLine(`The ${subject} of ${streamId} is above: ${reason}.`)}\n`,
  );
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const closed = new AbortController();
  // While readline has the terminal, Ctrl-C is a key and not a signal.
  terminal.on('SIGINT', () => process.kill(process.pid, 'SIGINT')).on('close', () => closed.abort());
  const question = async (prompt: string): Promise<string> =>
    (await terminal.question(prompt, { signal: AbortSignal.any([signal, closed.signal]) })).trim();
  try {
    for (;;) {
      const answer = (await question('Approve? [y]es, [n]o, [l]ater: ')).toLowerCase();
      if (['y', 'yes'].includes(answer)) return { approved: true };
      if (['l', 'later'].includes(answer)) return undefined;
      if (['n', 'no'].includes(answer))
        return {
          approved: false,
          reason: (await question('What should change? ')) || 'No reason was given.',
        };
    }
  } catch {
    return undefined; // Interrupted, or the input ended: the stream waits.
  } finally {
    terminal.close();
  }
}
