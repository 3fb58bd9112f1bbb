import { digestOf } from '../core/files.js';
import type { Stream } from '../manifest/manifest.js';
import { matchPaths } from '../protocol/path-pattern.js';
import type { ProjectStore } from '../store/project.js';
import type { BlobStore } from '../workspace/blob-store.js';
import { pathsHolding } from '../workspace/secret-scanner.js';
import { type Snapshot, takeSnapshot } from '../workspace/snapshot.js';
import { filterTree, type Tree } from '../workspace/tree.js';

export type SnapshotOf = (stream: Stream) => Snapshot;

/** One snapshot for each way in which the streams see the project, all taken before anything lands. */
export async function takeSnapshots(
  store: Pick<ProjectStore, 'root' | 'blobs' | 'state'>,
  streams: Stream[],
  warn: (message: string) => void,
): Promise<SnapshotOf> {
  const viewOf = ({ sandbox }: Stream): string => digestOf(sandbox.include, sandbox.hide, sandbox.history);
  const owns = streams.flatMap((stream) => stream.owns);
  const writable = matchPaths([...new Set([...owns, ...streams.flatMap(({ sandbox }) => sandbox.scratch)])]);
  const isNeeded = (path: string): boolean => path.endsWith('.gitignore') || writable.matches(path);
  const snapshots = new Map<string, Snapshot>();
  for (const stream of streams) {
    if (snapshots.has(viewOf(stream))) continue;
    const { include, hide, history } = stream.sandbox;
    const snapshot = await takeSnapshot(store.root, {
      include,
      hide,
      history,
      owns,
      blobs: store.blobs,
      cacheDirectory: store.state,
    });
    // Every sandbox needs these as they are now, whatever lands or is edited later.
    await snapshot.pin(filterTree(snapshot.tree, isNeeded).values());
    snapshots.set(viewOf(stream), snapshot);
  }
  new Set([...snapshots.values()].flatMap((snapshot) => snapshot.warnings)).forEach((warning) =>
    warn(warning),
  );
  return (stream) => snapshots.get(viewOf(stream))!;
}

/**
 * A snapshot of files that are in the store already, and that land nowhere on this machine.
 * They are searched for model keys only with `scannedFile`, which lists the content found clean.
 */
export function storedSnapshot(tree: Tree, source: BlobStore, scannedFile?: string): Snapshot {
  return {
    tree,
    source,
    git: {},
    warnings: [],
    pin: async () => {},
    pathsHolding: async (keys) => (scannedFile ? pathsHolding(keys, { tree, source }, scannedFile) : []),
    pathsRunByGit: async () => [],
  };
}
