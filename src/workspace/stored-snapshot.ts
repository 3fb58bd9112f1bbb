import type { BlobStore } from './blob-store.js';
import { pathsHolding } from './secret-scanner.js';
import type { Snapshot } from './snapshot.js';
import type { Tree } from './tree.js';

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
