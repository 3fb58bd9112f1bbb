/** The commands that run a manifest: `run`, `approve`, `reject`, `continue` and `apply --merge`. */
import { resolve } from 'node:path';
import { contextWindowOf } from '../../broker/context-window.js';
import { EXIT, UsageError } from '../../core/errors.js';
import type { RunStatus } from '../../core/events.js';
import { type LoadedManifest, loadManifest } from '../../manifest/loader.js';
import type { Verdict } from '../../run/approval.js';
import type { ReviewTarget } from '../../run/review.js';
import { type ManifestRunOptions, runManifest } from '../../run/run.js';
import { readRuns, runTargetOf } from '../../store/past-runs.js';
import { ProjectStore } from '../../store/project.js';
import type { RunSummary } from '../../store/summary.js';
import { closingSummary } from '../closing-summary.js';
import type { CommonFlags } from '../flags.js';
import { openProgressView } from '../progress-view.js';
import { askOnTerminal } from '../prompt.js';
import { interruptSignal, printResult } from '../terminal.js';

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

export async function continueCommand(
  stream: string,
  message: string,
  flags: Pick<RunFlags, keyof CommonFlags | 'remote' | 'dryRun' | 'branch'>,
): Promise<number> {
  const { root, remote, dryRun, branch } = flags;
  const earlier = (await import('../../run/feedback.js')).runOfStream(root, stream);
  return executeRun(earlier?.manifest, flags, { feedback: { stream, message }, remote, dryRun, branch });
}

/** Merges and verifies what `apply --merge` is to land. Returns the run that holds the result, or an exit code. */
export async function mergeForApply(
  word: string | undefined,
  flags: CommonFlags & ReviewTarget,
): Promise<string | number> {
  const { root, remote, json } = flags;
  const { workToMerge } = await import('../../run/review.js');
  const { mergeRun } = await import('../../run/merge.js');
  const { run, deliveries } = await workToMerge(root, runTargetOf(new ProjectStore(root), word, flags));
  const loaded = await loadManifest(root, run.manifest, { contextWindow: contextWindowOf });
  if (loaded.manifest.feature !== run.feature)
    throw new UsageError(
      `Run ${run.runId} is of another feature than the manifest, which is needed to verify it. Restore its manifest.`,
    );
  const [manifest, options] = mergeRun(loaded, run.runId, deliveries);
  const summary = await showRun(manifest, { ...options, root, remote });
  if (summary.status === 'complete')
    return Object.values(summary.streams).some(({ startedAt }) => startedAt) ? summary.runId : run.runId;
  printResult(json, summary, closingSummary(summary));
  return EXIT_CODES[summary.status];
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
  const loaded = await loadManifest(root, file, { contextWindow: contextWindowOf });
  const summary = await showRun(loaded, { ...options, root });
  printResult(json, summary, closingSummary(summary));
  return EXIT_CODES[summary.status];
}

async function showRun(loaded: LoadedManifest, options: ManifestRunOptions): Promise<RunSummary> {
  const signal = interruptSignal();
  const view = await openProgressView(process.stderr, process.env);
  const approver = askOnTerminal(signal, view.hold);
  return runManifest(loaded, { ...options, signal, approver, onEvent: view.show }).finally(
    view[Symbol.dispose],
  );
}
