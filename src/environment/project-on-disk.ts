// The project as `plan` and `init` read it: straight from the disk, with no snapshot and no store.
import { readFile, readlink } from 'node:fs/promises';
import { join } from 'node:path';
import type { FileEntry } from '../protocol/file-entry.js';
import { DiskView, typeOf } from '../workspace/disk.js';
import { hiddenBy } from '../workspace/exclusions.js';
import { FileListing } from '../workspace/file-listing.js';
import { filterTree } from '../workspace/tree.js';
import type { ProjectReader } from './dependencies/plan.js';

/** The entries have no hash, since nothing is stored. */
export async function projectOnDisk(root: string): Promise<ProjectReader> {
  const disk = new DiskView(root);
  const listing = new FileListing(disk, () => {});
  await listing.addProject();
  const tree = new Map<string, FileEntry>();
  for (const path of listing.paths) {
    const stats = disk.stat(path);
    const type = stats && typeOf(stats);
    if (type) tree.set(path, { type, size: stats.size, hash: '' });
  }
  const read = (path: string): Promise<Buffer> =>
    (tree.get(path)?.type === 'symlink' ? readlink(join(root, path), 'buffer') : readFile(join(root, path)))
      // A run reports the files that it cannot read.
      .catch(() => Buffer.alloc(0));
  return { tree, read };
}

export function withoutHidden(project: ProjectReader, hide: string[]): ProjectReader {
  const isHidden = hiddenBy(hide);
  return hide.length > 0
    ? { ...project, tree: filterTree(project.tree, (path) => !isHidden(path)) }
    : project;
}
