// What a snapshot's layer holds: the project's files, and the same files in git's packs.

import { createReadStream, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { AGENT_ID, CONTAINER } from '../../protocol/container-layout.js';
import { Repository } from '../../protocol/git/repository.js';
import { fileOnDisk, type StoredFile } from '../../protocol/git/stored-file.js';
import { foldersOf } from '../../protocol/path-pattern.js';
import { type BlobSource, BlobStore, SMALL_FILE_BYTES } from '../../workspace/blob-store.js';
import type { Tree } from '../../workspace/tree.js';
import { type ArchiveEntry, DEFAULT_MTIME, fileEntry, folderEntry, inWorkspace } from '../archive.js';

/**
 * Reads each file once, for both copies. `folder` is for temporary files. Packing them in a container instead would
 * need a commit, which on containerd's store reads the whole image and compresses the packs.
 */
export async function* snapshotEntries(
  tree: Tree,
  source: BlobSource,
  folder: string,
): AsyncGenerator<ArchiveEntry> {
  // Packs are written synchronously, so a file that comes as a stream is put on disk first.
  const large = new BlobStore(join(folder, 'large'));
  for (const entry of tree.values()) if (entry.size > SMALL_FILE_BYTES) await large.add(source.open(entry));
  const contents = new Map<string, Buffer>();
  function read(path: string): StoredFile {
    const { mtime = DEFAULT_MTIME, ...entry } = tree.get(path)!;
    if (entry.size > SMALL_FILE_BYTES) return { ...fileOnDisk(large.pathOf(entry.hash))!, ...entry, mtime };
    const content = source.open(entry) as Buffer;
    contents.set(path, content);
    return { ...entry, mtime, chunks: () => [content] };
  }
  function gitEntry(path: string): ArchiveEntry {
    const file = join(folder, path);
    const { size } = statSync(file);
    const content = (): ReturnType<BlobSource['open']> =>
      size > SMALL_FILE_BYTES
        ? createReadStream(file, { highWaterMark: SMALL_FILE_BYTES })
        : readFileSync(file);
    return { path: inWorkspace(path), type: 'file', mode: 0o644, uid: AGENT_ID, size, content };
  }

  yield folderEntry(CONTAINER.workspace, 'shared');
  for (const path of [...foldersOf(tree.keys())].sort()) yield folderEntry(inWorkspace(path), 'shared');
  for (const path of ['.git', '.git/objects', '.git/objects/pack'])
    yield folderEntry(inWorkspace(path), 'agent');
  const repository = new Repository(folder, read);
  for (const { paths, packFiles } of repository.storing({ written: [...tree.keys()], removed: [] })) {
    for (const path of paths) {
      const content = contents.get(path);
      contents.delete(path);
      yield fileEntry(inWorkspace(path), tree.get(path)!, content ? { open: () => content } : large);
    }
    yield* packFiles.map(gitEntry);
  }
  yield gitEntry(repository.saveState());
}
