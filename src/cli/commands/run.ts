/** `run`, and `approve` and `reject`, which continue a run that waits for approval. */
import { resolve } from 'node:path';
import { createInterface } from 'node:readline/promises';
import pLimit from 'p-limit';
import { contextWindowOf } from '../../broker/context-window.js';
import { EXIT, UsageError } from '../../core/errors.js';
import type { RunStatus } from '../../core/events.js';
import { printable, printableLine } from '../../core/text.js';
import { loadManifest } from '../../manifest/loader.js';
import type { ApprovalRequest, Approver, Verdict } from '../../run/approval.js';
import { type ManifestRunOptions, runManifest } from '../../run/run.js';
import { readRuns } from '../../store/past-runs.js';
import { ProjectStore } from '../../store/project.js';
import { closingSummary } from '../closing-summary.js';
import type { CommonFlags } from '../flags.js';
import { openProgressView } from '../progress-view.js';
import { colourPatch, interruptSignal, printResult } from '../terminal.js';

interface RunFlags extends CommonFlags {
  force?: boolean;
  dryRun?: boolean;
  branch?: string;
  stream?: string[];
  replay?: string;
  remote?: string;
}

interface VerdictFlags extends CommonFlags {
  all?: boolean;
  remote?: string;
}

const EXIT_CODES: Record<RunStatus, number> = {
  complete: EXIT.complete,
  failed: EXIT.failed,
  in_progress: EXIT.failed,
  awaiting_approval: EXIT.awaitingApproval,
  interrupted: EXIT.interrupted,
};

export function runManifestCommand(file: string | undefined, flags: RunFlags): Promise<number> {
  const { force, stream: streams, remote, dryRun, branch } = flags;
  const replay = flags.replay && resolve(flags.replay);
  return executeRun(file, flags, { force, streams, remote, dryRun, branch, replay });
}

export function approveCommand(named: string[], flags: VerdictFlags): Promise<number> {
  return answerWaiting(named, { approved: true }, flags);
}

export function rejectCommand(named: string[], flags: VerdictFlags & { reason: string }): Promise<number> {
  if (flags.reason.trim() === '') throw new UsageError('Give a --reason: the agent works from it.');
  return answerWaiting(named, { approved: false, reason: flags.reason }, flags);
}

/** Answers waiting streams, and lets their run go on. */
function answerWaiting(named: string[], verdict: Verdict, flags: VerdictFlags): Promise<number> {
  const seen = new Set<string>();
  for (const run of readRuns(new ProjectStore(flags.root))) {
    // An older run of the same feature may list streams that no longer wait.
    if (seen.has(run.feature)) continue;
    seen.add(run.feature);
    const streams = Object.entries(run.streams);
    const waiting = streams.filter(([, { status }]) => status === 'awaiting_approval').map(([id]) => id);
    if (waiting.length === 0 || named.some((id) => !waiting.includes(id))) continue;
    if (named.length === 0 && waiting.length > 1 && !flags.all) {
      throw new UsageError(
        `Several streams are waiting: ${waiting.join(', ')}. Name the ones you mean, or pass --all.`,
      );
    }
    // A project can ship a forged run record, so the key is sent only to a server that the user names.
    if (run.remote !== undefined && flags.remote === undefined)
      throw new UsageError(`That run was on a server. Add: --remote ${run.remote}`);
    return executeRun(run.manifest, flags, {
      replay: run.replay && resolve(flags.root, run.replay),
      remote: flags.remote,
      dryRun: run.dryRun,
      branch: run.branch,
      verdicts: new Map((named.length > 0 ? named : waiting).map((id) => [id, verdict])),
      continues: run,
    });
  }
  throw new UsageError(
    `${named.length > 0 ? `${named.join(', ')}: not` : 'Nothing is'} waiting for approval. \`orchex-sandbox run\` shows what is.`,
  );
}

/** Runs a manifest with progress on stderr and the result on stdout, and returns the exit code. */
async function executeRun(
  file: string | undefined,
  { root, json }: CommonFlags,
  options: Partial<ManifestRunOptions>,
): Promise<number> {
  const signal = interruptSignal();
  const loaded = await loadManifest(root, file, { contextWindow: contextWindowOf });
  const view = await openProgressView(process.stderr, process.env);
  const approver = askOnTerminal(signal, view.hold);
  const running = runManifest(loaded, { ...options, root, signal, approver, onEvent: view.show });
  const summary = await running.finally(view[Symbol.dispose]);
  printResult(json, summary, closingSummary(summary));
  return EXIT_CODES[summary.status];
}

/** Asks one question at a time. `hold` keeps other output off the screen until its result is disposed. */
function askOnTerminal(signal: AbortSignal, hold: () => Disposable): Approver | undefined {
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
      if (['n', 'no'].includes(answer)) {
        const feedback = await question('What should change? ');
        return { approved: false, reason: feedback || 'No reason was given.' };
      }
    }
  } catch {
    return undefined; // Interrupted, or the input ended: the stream waits.
  } finally {
    terminal.close();
  }
}
