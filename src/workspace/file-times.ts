import { type FileEntry, sameEntry } from '../protocol/file-entry.js';
import type { Change, Tree } from './tree.js';

// Tools such as make compare the times of files, so a sandbox's files keep the order that they have on the host.

/** Zip files, and so Python's wheels, cannot hold an earlier time. */
const EARLIEST = Date.UTC(1980, 0, 2) / 1000;

/**
 * In whole seconds, so that the order in which a checkout wrote its files counts for little. One second early, so
 * that a change to a file that was just edited gets a later second without lying in the future.
 */
export function snapshotTime(mtimeMs: number, nowMs: number): number {
  return Math.max(EARLIEST, Math.floor(Math.min(mtimeMs, nowMs) / 1000) - 1);
}

/** Now, but in a later second than any file that the changes replace: git and Python compare whole seconds. */
export function timeOfChanges(tree: Tree, changes: readonly Change[]): number {
  return changes.reduce(
    (time, { path }) => Math.max(time, Math.floor(tree.get(path)?.mtime ?? 0) + 1),
    Date.now() / 1000,
  );
}

/** For a tree that sandboxes start from. An artifact itself is stored without times. */
export function withTime(changes: readonly Change[], mtime: number): Change[] {
  return changes.map((change) => ({ ...change, after: change.after && { ...change.after, mtime } }));
}

export function withoutTime(entry: FileEntry | null | undefined): FileEntry | null {
  return entry ? { type: entry.type, size: entry.size, hash: entry.hash } : null;
}

export function sameEntryAndTime(a: FileEntry | null | undefined, b: FileEntry | null | undefined): boolean {
  return sameEntry(a, b) && a?.mtime === b?.mtime;
}
