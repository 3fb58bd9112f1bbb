// Carries changes over to a tree that has moved on, with git's three-way merge.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryFolder } from '../core/files.js';
import { type Artifact, type Change, type FileEntry, sameEntry } from '../protocol/file-entry.js';
import { type BlobSource, type BlobStore, readBlob } from './blob-store.js';
import { hasCode } from './disk.js';
import { GitError, runGit } from './host-git.js';
import { type Tree, withoutTime } from './tree.js';

const MAX_MERGED_BYTES = 64 * 1024 * 1024;

interface Target {
  root: string;
  tree: Tree;
  /** Holds the content of `tree`. */
  source: BlobSource;
  /** Holds that of the changes, and takes the merged files. */
  blobs: BlobStore;
}

/** The changes as they apply to the target's tree, and the paths where they clash with what has changed there. */
export async function mergeOnto(
  changes: Artifact,
  target: Target,
): Promise<{ merged: Artifact; conflicts: string[] }> {
  const merged: Change[] = [];
  const conflicts: string[] = [];
  for (const change of changes) {
    const { path } = change;
    const now = withoutTime(target.tree.get(path));
    if (sameEntry(now, change.after)) continue;
    const after = sameEntry(now, change.before) ? change.after : await mergeFile(change, now, target);
    if (after === undefined) conflicts.push(path);
    else if (!sameEntry(now, after)) merged.push({ path, before: now, after });
  }
  return { merged, conflicts };
}

/** Only edits of a text file can be merged: a new, deleted or binary file and a link cannot. */
async function mergeFile(
  { before, after }: Change,
  now: FileEntry | null,
  { root, source, blobs }: Target,
): Promise<FileEntry | undefined> {
  if (!now || !before || !after || !blobs.has(before.hash) || !blobs.has(after.hash)) return undefined;
  const versions = [now, before, after];
  if (versions.some(({ type, size }) => type === 'symlink' || size > MAX_MERGED_BYTES)) return undefined;

  using folder = temporaryFolder('orchex-merge-');
  for (const [index, entry] of versions.entries())
    writeFileSync(join(folder.path, `${index}`), await readBlob(source, entry));
  try {
    const content = await runGit(root, folder.path, ['merge-file', '--stdout', '0', '1', '2']);
    const { hash, size } = await blobs.add(content);
    return { type: after.type === before.type ? now.type : after.type, size, hash };
  } catch (error) {
    if (error instanceof GitError || hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}
