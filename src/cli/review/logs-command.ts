import { closeSync, existsSync, fstatSync, openSync, readSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { EXIT } from '../../errors.js';
import { findRun, type RunTarget, targetOf } from '../../store/find-run.js';
import { ProjectStore } from '../../store/project-store.js';
import { eventsFile, parseEvents } from '../../store/read-events.js';
import { printable } from '../../terminal-text.js';
import type { CommonFlags } from '../common-flags.js';
import { progressLine } from '../progress-lines.js';

const POLL_MS = 200;
/** The last line of each command in a log. */
const END_OF_COMMAND = /(?<=^\[\w+: exit code \d+\]\n)\n/m;

export async function logsCommand(
  word: string | undefined,
  flags: CommonFlags & RunTarget & { follow?: boolean },
): Promise<number> {
  const store = new ProjectStore(flags.root);
  const target = targetOf(store, word, flags);
  const { runId } = findRun(
    store,
    target,
    target.stream === undefined ? undefined : ({ startedAt }) => startedAt !== undefined,
  );
  const offsets = new Map<string, number>();
  const outputs = new Map<string, string[]>();
  const outputOf = (attemptId: string): string => {
    const unread = newLines(join(store.runs, runId, 'logs', `${attemptId.replaceAll('/', '')}.log`), offsets);
    const [next = '', ...rest] = [
      ...(outputs.get(attemptId) ?? []),
      ...unread.split(END_OF_COMMAND).filter(Boolean),
    ];
    outputs.set(attemptId, rest);
    return printable(next).replace(/^(?=.)/gm, '    ');
  };

  for (let isLive = true; isLive;) {
    isLive = flags.follow === true && findRun(store, { run: runId }).status === 'in_progress';
    for (const event of parseEvents(newLines(eventsFile(store, runId), offsets))) {
      if (target.stream !== undefined && !('streamId' in event && event.streamId === target.stream)) continue;
      const line = flags.json ? printable(JSON.stringify(event)) : progressLine(event);
      if (line !== undefined) process.stdout.write(`${line}\n`);
      if (event.type === 'command_finished' && !flags.json) process.stdout.write(outputOf(event.attemptId));
    }
    if (isLive) await sleep(POLL_MS);
  }
  return EXIT.complete;
}

/** The whole lines that were added to a file since the last call. */
function newLines(file: string, offsets: Map<string, number>): string {
  if (!existsSync(file)) return '';
  const descriptor = openSync(file, 'r');
  try {
    const from = offsets.get(file) ?? 0;
    const bytes = Buffer.alloc(fstatSync(descriptor).size - from);
    readSync(descriptor, bytes, 0, bytes.length, from);
    const end = bytes.lastIndexOf('\n') + 1;
    offsets.set(file, from + end);
    return bytes.toString('utf8', 0, end);
  } finally {
    closeSync(descriptor);
  }
}
