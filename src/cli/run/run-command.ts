import { resolve } from 'node:path';
import { contextWindowOf } from '../../broker/budget/context-window-of.js';
import { EXIT } from '../../errors.js';
import type { RunStatus } from '../../events.js';
import { loadManifest } from '../../manifest/load-manifest.js';
import { runManifest, type RunOptions } from '../../supervisor/run-manifest.js';
import type { CommonFlags } from '../common-flags.js';
import { askOnTerminal } from './ask-on-terminal.js';
import { closingSummary } from '../closing-summary.js';
import { interruptSignal } from '../interrupt.js';
import { printResult } from '../output.js';
import { openProgressView } from './progress-view.js';

interface RunFlags extends CommonFlags {
  force?: boolean;
  dryRun?: boolean;
  branch?: string;
  stream?: string[];
  replay?: string;
  remote?: string;
}

const EXIT_CODES: Record<RunStatus, number> = {
  complete: EXIT.complete,
  failed: EXIT.failed,
  in_progress: EXIT.failed,
  awaiting_approval: EXIT.awaitingApproval,
  interrupted: EXIT.interrupted,
};

export function runCommand(file: string | undefined, flags: RunFlags): Promise<number> {
  const { force, stream: streams, replay, remote, dryRun, branch } = flags;
  return executeRun(file, flags, {
    force,
    streams,
    remote,
    dryRun,
    branch,
    replay: replay && resolve(replay),
  });
}

/** Runs a manifest with progress on stderr and the result on stdout, and returns the exit code. */
export async function executeRun(
  file: string | undefined,
  { root, json }: CommonFlags,
  options: Partial<RunOptions>,
): Promise<number> {
  const signal = interruptSignal();
  const loaded = await loadManifest(root, file, { contextWindow: contextWindowOf });
  const view = await openProgressView(process.stderr, process.env);
  const approver = askOnTerminal(signal, view.hold);
  const summary = await runManifest(loaded, {
    ...options,
    root,
    signal,
    approver,
    onEvent: view.show,
  }).finally(view[Symbol.dispose]);
  printResult(json, summary, closingSummary(summary));
  return EXIT_CODES[summary.status];
}
