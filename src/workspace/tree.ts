import { createHash } from 'node:crypto';
import { type FileEntry, sameEntry } from '../protocol/file-entry.js';
import type { PathChanges } from '../protocol/runner-calls.js';
import { ChangedTree } from './changed-tree.js';

/** A set of files, by `/`-separated path from the project root. Their content is in a `BlobStore`. */
export type Tree = ReadonlyMap<string, FileEntry>;

/** `null` means that the path holds no file. */
export interface Change {
  path: string;
  before: FileEntry | null;
  after: FileEntry | null;
}

/** What a stream created, edited and deleted, sorted by path. */
export type Artifact = readonly Change[];

/** Up to this many files, a copy costs next to nothing. */
const SMALL_TREE = 256;

export function applyChanges(tree: Tree, changes: readonly Change[]): Tree {
  if (changes.length === 0) return tree;
  if (tree.size > SMALL_TREE) {
    const { base, changed } = ChangedTree.of(tree);
    return new ChangedTree(
      base,
      new Map([...changed, ...changes.map(({ path, after }) => [path, after] as const)]),
    );
  }
  const result = new Map(tree);
  for (const { path, after } of changes) {
    if (after) result.set(path, after);
    else result.delete(path);
  }
  return result;
}

export function diffTrees(from: Tree, to: Tree, isSame = sameEntry): Change[] {
  const changes: Change[] = [];
  const compare = (path: string): void => {
    const before = from.get(path) ?? null;
    const after = to.get(path) ?? null;
    if (!isSame(before, after)) changes.push({ path, before, after });
  };
  const [old, current] = [ChangedTree.of(from), ChangedTree.of(to)];
  if (old.base === current.base) new Set([...old.changed.keys(), ...current.changed.keys()]).forEach(compare);
  else {
    to.forEach((_, path) => compare(path));
    from.forEach((_, path) => to.has(path) || compare(path));
  }
  return changes.sort((a, b) => (a.path < b.path ? -1 : 1));
}

export function filterTree(tree: Tree, keep: (path: string) => boolean): Tree {
  const result = new Map<string, FileEntry>();
  tree.forEach((entry, path) => keep(path) && result.set(path, entry));
  return result;
}

export function treeDigest(tree: Tree): string {
  const lines = Array.from(tree, ([path, { type, hash }]) => `${path}\0${type}\0${hash}\0`);
  return createHash('sha256').update(lines.sort().join('')).digest('hex');
}

/** `a/b/c.ts` gives `a` and `a/b`. */
export function parentFolders(path: string): string[] {
  const folders: string[] = [];
  for (let end = path.indexOf('/'); end !== -1; end = path.indexOf('/', end + 1))
    folders.push(path.slice(0, end));
  return folders;
}

/**
 * Visits the files in the folders that `isWanted` picks, and at least one file of every other folder.
 * Most of a large tree is far from any one stream, and is passed over with one comparison for each file.
 */
export function visitNear(
  tree: Tree,
  isWanted: (folder: string) => boolean,
  visit: (path: string, entry: FileEntry) => void,
): void {
  let prefix: string | undefined;
  let wanted = false;
  tree.forEach((entry, path) => {
    const isSibling = prefix !== undefined && path.startsWith(prefix) && !path.includes('/', prefix.length);
    if (!isSibling) {
      prefix = path.slice(0, path.lastIndexOf('/') + 1);
      wanted = isWanted(prefix.slice(0, -1));
    }
    if (wanted || !isSibling) visit(path, entry);
  });
}

export function pathsOf(changes: readonly Change[]): PathChanges {
  return {
    written: changes.filter(({ after }) => after).map(({ path }) => path),
    removed: changes.filter(({ after }) => !after).map(({ path }) => path),
  };
}
