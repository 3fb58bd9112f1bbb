import type { FileType } from '../../protocol/file-entry.js';
import type { Change, Tree } from '../../workspace/tree.js';

const HASH_DIGITS = 64;

/** A tree in columns, which are parsed and compared several times faster than an object for each file. */
export interface PackedTree {
  paths: string;
  hashes: string;
  types: FileType[];
  sizes: number[];
  times: (number | null)[];
}

export function packTree(tree: Tree): PackedTree {
  const entries = [...tree.values()];
  return {
    paths: [...tree.keys()].join('\0'),
    hashes: entries.map(({ hash }) => hash).join(''),
    types: entries.map(({ type }) => type),
    sizes: entries.map(({ size }) => size),
    times: entries.map(({ mtime }) => mtime ?? null),
  };
}

/** What turns `tree` into the packed one, in no order. */
export function changesTo({ paths: joined, hashes, types, sizes, times }: PackedTree, tree: Tree): Change[] {
  const paths = joined === '' ? [] : joined.split('\0');
  const changes: Change[] = [];
  let shared = 0;
  paths.forEach((path, index) => {
    const before = tree.get(path) ?? null;
    const hash = hashes.slice(index * HASH_DIGITS, (index + 1) * HASH_DIGITS);
    const type = types[index]!;
    const mtime = times[index] ?? undefined;
    if (before) shared++;
    if (before?.hash !== hash || before.type !== type || before.mtime !== mtime)
      changes.push({ path, before, after: { type, size: sizes[index]!, hash, mtime } });
  });
  if (shared === tree.size) return changes;
  const packed = new Set(paths);
  tree.forEach((before, path) => {
    if (!packed.has(path)) changes.push({ path, before, after: null });
  });
  return changes;
}
