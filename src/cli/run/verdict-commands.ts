import { resolve } from 'node:path';
import { UsageError } from '../../errors.js';
import { ProjectStore } from '../../store/project-store.js';
import { readRuns } from '../../store/read-runs.js';
import type { Verdict } from '../../supervisor/approval.js';
import type { CommonFlags } from '../common-flags.js';
import { executeRun } from './run-command.js';

interface VerdictFlags extends CommonFlags {
  all?: boolean;
  remote?: string;
}

export function approveCommand(named: string[], flags: VerdictFlags): Promise<number> {
  return answer(named, { approved: true }, flags);
}

export function rejectCommand(named: string[], flags: VerdictFlags & { reason: string }): Promise<number> {
  if (flags.reason.trim() === '') throw new UsageError('Give a --reason: the agent works from it.');
  return answer(named, { approved: false, reason: flags.reason }, flags);
}

/** Answers waiting streams, and lets their run go on. */
function answer(named: string[], verdict: Verdict, flags: VerdictFlags): Promise<number> {
  const seen = new Set<string>();
  for (const run of readRuns(new ProjectStore(flags.root))) {
    // Only a feature's latest run says what waits now.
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
    // The key goes only where the user says, never where a record in the project does.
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
