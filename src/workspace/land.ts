import { OrchexError, StreamError } from '../errors.js';
import { messageOf } from '../protocol/error-details.js';
import { type FileEntry, sameEntry } from '../protocol/file-entry.js';
import { printableLine } from '../terminal-text.js';
import type { BlobStore } from './blob-store.js';
import { listProblems, pathProblem, type Problem, shapeProblems } from './change-shape.js';
import { DiskView, hasCode } from './disk.js';
import { Journal } from './journal.js';
import { combinationProblems, planLanding } from './landing-plan.js';
import { finishLanding, takeSteps, undoLanding, wasWritten } from './landing-steps.js';
import { keepOldFiles, stageNewFiles } from './staging.js';
import type { Artifact } from './tree.js';

export interface RecoveryOptions {
  blobs: BlobStore;
  journalDirectory: string;
}

export interface LandOptions extends RecoveryOptions {
  /** Comes back from `recoverLandings` if the process is killed. */
  id: string;
  /** For undo: the files are the user's own, so their links may point anywhere. */
  restoring?: boolean;
}

export interface RecoveredLanding {
  id: string;
  outcome: 'completed' | 'undone';
}

/** Writes an artifact into the project: all of it or none, and never over an edit. */
export async function land(root: string, artifact: Artifact, options: LandOptions): Promise<void> {
  const malformed = shapeProblems(artifact);
  if (malformed.length > 0)
    throw new StreamError('artifact', `Nothing was landed:\n${listProblems(malformed)}`);
  if (artifact.length === 0) return;

  let journal: Journal | undefined;
  try {
    journal = Journal.begin(root, options.journalDirectory, options.id, artifact);
    await stageNewFiles(journal, options.blobs);
    // Nothing is awaited from here on, so no other landing in this process comes between check and write.
    if (!options.restoring) refuseFor(combinationProblems(root, artifact, options.blobs));
    keepOldFiles(journal);
    const plan = planLanding(root, journal.steps);
    refuseFor(plan.conflicts);
    journal.commit(plan.pending, plan.newFolders);
    refuseFor(plan.lateConflicts());
    takeSteps(journal, plan.pending);
  } catch (error) {
    if (journal?.state !== 'completed') {
      if (journal) undoAfterFailure(journal);
      throw error instanceof OrchexError ? error : failure('Nothing was landed', error);
    }
  }
  try {
    finishLanding(journal);
  } catch {
    // Every file has landed. The journal stays, and the next run tidies up.
  }
}

/** Finishes or undoes what killed processes left. No other landing may be under way in the project. */
export async function recoverLandings(root: string, options: RecoveryOptions): Promise<RecoveredLanding[]> {
  return Journal.leftIn(root, options.journalDirectory).map((journal) => {
    if (journal.state === 'landing') resume(journal, options.blobs);
    const outcome = journal.state === 'completed' ? 'completed' : 'undone';
    if (outcome === 'completed') finishLanding(journal);
    else undoAfterFailure(journal);
    return { id: journal.id, outcome };
  });
}

/** The artifact that takes a landed one back. The store must hold the old content. */
export function invertArtifact(artifact: Artifact): Artifact {
  return artifact.map(({ path, before, after }) => ({ path, before: after, after: before }));
}

/** `null` where the path holds no file or link, or lies behind a link. */
export async function entriesOnDisk(
  root: string,
  paths: Iterable<string>,
): Promise<Map<string, FileEntry | null>> {
  const disk = new DiskView(root);
  return new Map(Array.from(paths, (path) => [path, pathProblem(path) ? null : disk.entry(path)]));
}

/** Completes the landing, unless that would overwrite an edit or go against a user who has begun to revert it. */
function resume(journal: Journal, blobs: BlobStore): void {
  const { root, steps } = journal;
  const disk = new DiskView(root);
  const written = new Set(steps.filter((step) => wasWritten(journal, step)));
  // Deletions come first, so once a file is written they have all been made.
  const taken = written.size > 0 ? steps.filter((step) => !step.after || written.has(step)) : [];
  try {
    if (taken.some(({ path, before }) => sameEntry(disk.entry(path), before))) return;
    const rest = steps.filter((step) => !written.has(step) && (step.after || written.size === 0));
    const { pending, conflicts } = planLanding(root, rest);
    if (conflicts.length + combinationProblems(root, pending, blobs).length === 0)
      takeSteps(journal, pending);
  } catch {
    // What cannot be completed is undone, which reports any lasting fault.
  }
}

function refuseFor(conflicts: Problem[]): void {
  if (conflicts.length === 0) return;
  throw new StreamError(
    'conflict',
    `Nothing was landed, as the project has changed:\n${listProblems(conflicts)}\n` +
      'Run again to start from the files as they are now.',
  );
}

function undoAfterFailure(journal: Journal): void {
  try {
    undoLanding(journal);
  } catch (error) {
    throw failure('A landing could not be undone yet; its journal holds the old files', error);
  }
}

function failure(outcome: string, cause: unknown): StreamError {
  const detail = printableLine(messageOf(cause));
  const advice = hasCode(cause, 'ENOSPC', 'EDQUOT', 'EFBIG')
    ? `the disk is full (${detail}). Free some space`
    : `${detail}. Put that right`;
  return new StreamError('environment', `${outcome}: ${advice}, then run again.`, { cause });
}
