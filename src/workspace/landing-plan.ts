import { readFileSync, readlinkSync } from 'node:fs';
import { sameEntry } from '../protocol/file-entry.js';
import { foldersOf } from '../protocol/path-pattern.js';
import { bareRepositoryProblems } from './bare-repository.js';
import type { BlobStore } from './blob-store.js';
import type { Problem } from './change-shape.js';
import { DiskView, fingerprintOf, typeOf } from './disk.js';
import { foldPath } from './hidden-paths.js';
import type { Step } from './journal.js';
import { linkProblems, touchesLinks } from './link-check.js';
import { applyChanges, type Artifact, parentFolders } from './tree.js';

const CHANGED = 'has changed since the stream started';
const UNSEEN = 'exists, but the stream did not see it; if git ignores it, add it to `sandbox.include`';

export interface LandingPlan {
  /** The steps that the disk does not show yet. */
  pending: Step[];
  newFolders: string[];
  conflicts: Problem[];
  /** The paths that have changed since the plan was made. Fast, as it reads no content. */
  lateConflicts(): Problem[];
}

/** Compares the steps with what is on disk now. */
export function planLanding(root: string, steps: readonly Step[]): LandingPlan {
  const disk = new DiskView(root);
  const fingerprints = steps.map(({ path }) => fingerprintAt(disk, path));
  const listed = new Set(steps.map(({ path }) => path));
  const deleted = new Set(steps.filter(({ after }) => !after).map(({ path }) => path));
  const deletedByFoldedPath = new Map(Array.from(deleted, (path) => [foldPath(path), path]));

  // Where letter case is not told apart, the new name of a renamed file seems to be taken already.
  const isOwnOldName = (path: string): boolean => {
    const oldName = deletedByFoldedPath.get(foldPath(path));
    return oldName !== undefined && oldName !== path && disk.stat(oldName)?.ino === disk.stat(path)?.ino;
  };

  const obstacleTo = ({ path, after }: Step): string | undefined => {
    const parent = disk.blockingParent(path);
    if (parent !== undefined && !(after ? deleted : listed).has(parent))
      return `lies behind ${parent}, which is not a real folder`;
    const stats = disk.stat(path);
    if (!stats || typeOf(stats)) return undefined;
    if (!stats.isDirectory()) return 'is a special file';
    for (const inside of after ? disk.walk(path) : [])
      if (!inside.kind.isDirectory() && !deleted.has(inside.path))
        return `is a folder that holds ${inside.path}`;
    return undefined;
  };

  const pending: Step[] = [];
  const conflicts: Problem[] = [];
  for (const step of steps) {
    const current = isOwnOldName(step.path) ? null : disk.entry(step.path);
    const isDone = sameEntry(current, step.after);
    const mismatch = step.before ? CHANGED : UNSEEN;
    const reason = obstacleTo(step) ?? (isDone || sameEntry(current, step.before) ? undefined : mismatch);
    if (reason) conflicts.push({ path: step.path, reason });
    else if (!isDone) pending.push(step);
  }
  const parents = new Set(pending.flatMap(({ path, after }) => (after ? parentFolders(path) : [])));
  return {
    pending,
    newFolders: [...parents].filter((folder) => !disk.isFolder(folder)),
    conflicts,
    lateConflicts() {
      const now = new DiskView(root);
      return steps
        .filter(({ path }, index) => fingerprintAt(now, path) !== fingerprints[index])
        .map(({ path }) => ({ path, reason: CHANGED }));
    },
  };
}

function fingerprintAt(disk: DiskView, path: string): string | undefined {
  const stats = disk.stat(path);
  return stats ? fingerprintOf(stats) : disk.blockingParent(path);
}

/** What the gate could not see: an artifact that is harmless alone, but not with what else is on disk. */
export function combinationProblems(root: string, artifact: Artifact, blobs: BlobStore): Problem[] {
  const disk = new DiskView(root);
  const changed = new Set(artifact.map(({ path }) => path));
  const written = applyChanges(new Map(), artifact);
  const writtenFiles = new Set(Array.from(written.keys(), foldPath));
  const writtenFolders = new Set(Array.from(foldersOf(written.keys()), foldPath));
  const problems = bareRepositoryProblems(artifact, (path) => {
    if (writtenFiles.has(foldPath(path))) return 'file';
    const stats = changed.has(path) ? undefined : disk.stat(path);
    if (stats) return stats.isDirectory() ? 'folder' : 'file';
    return writtenFolders.has(foldPath(path)) ? 'folder' : undefined;
  });
  if (!touchesLinks(artifact)) return problems;
  const links = new Map<string, string>();
  for (const { path, kind } of disk.walk(''))
    if (kind.isSymbolicLink() && disk.stat(path)) links.set(path, readlinkSync(`${root}/${path}`));
  return [...problems, ...linkProblems(artifact, links, (hash) => readFileSync(blobs.pathOf(hash), 'utf8'))];
}
