import { createHash } from 'node:crypto';
import type { PathChanges } from '../protocol/calls.js';
import { type FileEntry, sameEntry } from '../protocol/file-entry.js';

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

export function changedPaths(changes: readonly Change[]): PathChanges {
  return {
    written: changes.filter(({ after }) => after).map(({ path }) => path),
    removed: changes.filter(({ after }) => !after).map(({ path }) => path),
  };
}

type Files = ReadonlyMap<string, FileEntry>;

/** A large tree with a few changes laid over it. Making one, or comparing two, costs only as much as the changes. */
class ChangedTree implements Files {
  readonly size: number;

  /** `null` in `changed` means that the path holds no file. */
  constructor(
    readonly base: Files,
    readonly changed: ReadonlyMap<string, FileEntry | null>,
  ) {
    this.size = base.size;
    for (const [path, entry] of changed) this.size += Number(entry !== null) - Number(base.has(path));
  }

  static of(tree: Files): ChangedTree {
    return tree instanceof ChangedTree ? tree : new ChangedTree(tree, new Map());
  }

  get(path: string): FileEntry | undefined {
    return this.changed.has(path) ? (this.changed.get(path) ?? undefined) : this.base.get(path);
  }

  has(path: string): boolean {
    return this.get(path) !== undefined;
  }

  forEach(visit: (entry: FileEntry, path: string, tree: Files) => void): void {
    this.base.forEach((entry, path) => {
      const current = this.changed.get(path);
      if (current !== null) visit(current ?? entry, path, this);
    });
    for (const [path, entry] of this.changed) if (entry && !this.base.has(path)) visit(entry, path, this);
  }

  entries(): MapIterator<[string, FileEntry]> {
    return this.#list((entry, path): [string, FileEntry] => [path, entry]);
  }

  keys(): MapIterator<string> {
    return this.#list((_, path) => path);
  }

  values(): MapIterator<FileEntry> {
    return this.#list((entry) => entry);
  }

  [Symbol.iterator](): MapIterator<[string, FileEntry]> {
    return this.entries();
  }

  #list<Item>(itemOf: (entry: FileEntry, path: string) => Item): MapIterator<Item> {
    const items: Item[] = [];
    this.forEach((entry, path) => items.push(itemOf(entry, path)));
    return items.values();
  }
}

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
