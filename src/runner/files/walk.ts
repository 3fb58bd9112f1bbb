import { type Dir, type Dirent, lstatSync, opendirSync, type Stats } from 'node:fs';
import { codeOf } from '../../protocol/error-details.js';

/**
 * Visits every entry below `root` without following links. A folder is entered when `visit` returns true.
 * Folders are read in batches, so one with a million files takes no more memory than a small one.
 */
export function walk(root: string, visit: (path: string, entry: Dirent) => boolean | 'stop'): void {
  const pending = [''];
  for (let folder = pending.pop(); folder !== undefined; folder = pending.pop()) {
    for (const entry of entriesOf(`${root}/${folder}`)) {
      const verdict = visit(folder + entry.name, entry);
      if (verdict === 'stop') return;
      if (verdict && entry.isDirectory()) pending.push(`${folder}${entry.name}/`);
    }
  }
}

function* entriesOf(folder: string): Generator<Dirent> {
  let listing: Dir | undefined;
  try {
    listing = opendirSync(folder, { bufferSize: 256 });
    for (let entry = listing.readSync(); entry; entry = listing.readSync()) yield entry;
  } catch (error) {
    // A background process may remove a folder while it is walked.
    if (codeOf(error) !== 'ENOENT') throw error;
  } finally {
    listing?.closeSync();
  }
}

/** Nothing where the path leads to no entry, also where a parent is no longer a folder. */
export function statOf(file: string): Stats | undefined {
  try {
    return lstatSync(file, { throwIfNoEntry: false });
  } catch {
    return undefined;
  }
}
