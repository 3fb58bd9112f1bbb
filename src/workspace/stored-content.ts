// A recorded change is only a list of hashes. This keeps the content behind them in the store.
import type { Artifact } from '../protocol/file-entry.js';
import type { BlobStore } from './blob-store.js';
import { pathProblem } from './change-checks.js';
import { DiskView, openOnDisk } from './disk.js';

/**
 * Makes sure that the store has both versions of each file, intact and flushed. A version that it lacks is taken from
 * the working tree, if that has it. One that neither has stays missing, and reading it fails.
 */
export async function secureContent(root: string, artifact: Artifact, blobs: BlobStore): Promise<void> {
  const disk = new DiskView(root);
  const stored: string[] = [];
  for (const { path, before, after } of artifact) {
    const versions = [before, after].flatMap((entry) => entry?.hash ?? []);
    const missing = versions.filter((hash) => !blobs.has(hash));
    const onDisk = missing.length > 0 && !pathProblem(path) ? disk.entry(path) : null;
    if (onDisk && missing.includes(onDisk.hash))
      await blobs.add(openOnDisk(`${root}/${path}`, onDisk.type, onDisk.size));
    stored.push(...versions.filter((hash) => blobs.has(hash)));
  }
  await blobs.flush(stored);
}
