import { existsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { Host } from '../../attempt/host.js';
import { EXIT, UsageError } from '../../core/errors.js';
import { replaceFile } from '../../core/files.js';
import { LIMITS } from '../../core/limits.js';
import { printableLine } from '../../core/text.js';
import { readFixCommit, taskFromCommit, type TaskSettings } from '../../eval/commit-task.js';
import { loadDataset } from '../../eval/data/dataset.js';
import { readText } from '../../eval/data/formats.js';
import { ownTaskRecord } from '../../eval/data/instance-record.js';
import { InstanceRunner } from '../../eval/instance-runner.js';
import { withTestLists } from '../../eval/test-lists.js';
import { count, someOf } from '../../protocol/wording.js';
import type { CommonFlags } from '../flags.js';
import { interruptSignal, printProgress, printResult } from '../terminal.js';

interface InitFlags extends CommonFlags, TaskSettings {
  fromCommit: string;
  out: string;
  timeout: number;
  remote?: string;
}

export async function evalInitCommand(flags: InitFlags): Promise<number> {
  const { root } = flags;
  const out = resolve(root, flags.out);
  if (!out.endsWith('.jsonl')) throw new UsageError('Give --out a file whose name ends in .jsonl.');
  const draft = taskFromCommit(await readFixCommit(root, flags.fromCommit), flags);
  const host = await Host.open({ root });
  const folder = join(root, 'logs', 'orchex', '.init');
  const remote = flags.remote === undefined ? undefined : { url: flags.remote, slots: 1 };
  await using runner = await InstanceRunner.open(folder, { host, remote }, printProgress);

  const earlier = async (): Promise<string> => (existsSync(out) ? (await readText(out)).trimEnd() : '');
  if (
    (await earlier()) !== '' &&
    (await loadDataset(out, { env: host.broker.settings })).some(({ id }) => id === draft.id)
  )
    throw new UsageError(
      `${printableLine(flags.out)} already holds ${draft.id}. Remove its line to make it again.`,
    );

  printProgress(`Test command: ${draft.local!.testCommand}`);
  const signal = interruptSignal();
  const options = {
    timeoutMs: flags.timeout * 1000,
    openFileLimit: LIMITS.gradingOpenFiles,
    network: true,
    signal,
  };
  const made = await withTestLists(draft, runner, folder, { ...options, onProgress: printProgress }).catch(
    (error: unknown) => {
      if (!signal.aborted) throw error;
    },
  );
  if (!made) return EXIT.interrupted;
  const { task, warnings } = made;
  for (const warning of warnings) printProgress(`warning: ${warning}`);

  const record = ownTaskRecord(task, dirname(out));
  replaceFile(out, `${[await earlier(), JSON.stringify(record)].filter(Boolean).join('\n')}\n`);
  const lines = [
    `Added ${task.id} to ${flags.out}.`,
    `  FAIL_TO_PASS: ${someOf(task.failToPass)}`,
    `  PASS_TO_PASS: ${count(task.passToPass.length, 'test')}`,
    "Its problem_statement is the commit's message. Edit it if it gives the fix away.",
  ];
  printResult(flags.json, { file: out, task: record, warnings }, lines.map(printableLine));
  return EXIT.complete;
}
