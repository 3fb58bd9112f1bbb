import { existsSync, readFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { loadEnvironment } from '../../broker/environment.js';
import { openModels } from '../../broker/models/open-models.js';
import { decodeText } from '../../decode-text.js';
import { EXIT, UsageError } from '../../errors.js';
import { loadDataset } from '../../eval/data/load-dataset.js';
import { ownTaskRecord } from '../../eval/data/own-task-record.js';
import { readFixCommit } from '../../eval/read-fix-commit.js';
import { taskFromCommit, type TaskSettings, withTestLists } from '../../eval/task-from-commit.js';
import { openWorkplace } from '../../eval/workplace.js';
import { LIMITS } from '../../limits.js';
import { count, someOf } from '../../protocol/wording.js';
import { replaceFile } from '../../replace-file.js';
import { printableLine } from '../../terminal-text.js';
import type { CommonFlags } from '../common-flags.js';
import { interruptSignal } from '../interrupt.js';
import { printProgress, printResult } from '../output.js';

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
  const env = await loadEnvironment(root, process.env);
  const folder = join(root, 'logs', 'orchex', '.init');
  const remote = flags.remote === undefined ? undefined : { url: flags.remote, slots: 1 };
  await using workplace = await openWorkplace(
    folder,
    { root, env, models: openModels({ env }), remote },
    printProgress,
  );

  const earlier = (): string => (existsSync(out) ? decodeText(readFileSync(out), out).trimEnd() : '');
  if (earlier() !== '' && (await loadDataset(out, { env })).some(({ id }) => id === draft.id))
    throw new UsageError(
      `${printableLine(flags.out)} already holds ${draft.id}. Remove its line to make it again.`,
    );

  printProgress(`Running the tests with and without the fix: ${draft.local!.testCommand}`);
  const signal = interruptSignal();
  const options = {
    timeoutMs: flags.timeout * 1000,
    openFileLimit: LIMITS.gradingOpenFiles,
    network: true,
    signal,
  };
  const task = await workplace
    .testbeds()
    .then((testbeds) => withTestLists(draft, testbeds, folder, { ...options, log: () => {} }))
    .catch((error: unknown) => {
      if (!signal.aborted) throw error;
    });
  if (!task) return EXIT.interrupted;

  const record = ownTaskRecord(task, dirname(out));
  replaceFile(out, `${[earlier(), JSON.stringify(record)].filter(Boolean).join('\n')}\n`);
  const lines = [
    `Added ${task.id} to ${flags.out}.`,
    `  FAIL_TO_PASS: ${someOf(task.failToPass)}`,
    `  PASS_TO_PASS: ${count(task.passToPass.length, 'test')}`,
    "Its problem_statement is the commit's message. Edit it if it gives the fix away.",
  ];
  printResult(flags.json, { file: out, task: record }, lines.map(printableLine));
  return EXIT.complete;
}
