import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { isReservedPath } from '../../protocol/ownership.js';
import type { AgentEnvironment } from '../agent/environment.js';
import { fileError } from './file-error.js';
import type { Location } from './locate.js';

export interface FolderEntry {
  absolute: string;
  path: string;
  /** 1 for the entries of the first folder. */
  depth: number;
  isFolder: boolean;
  ignored: boolean;
}

/**
 * What a model is shown of a folder: in order and shallow entries first, so that a capped list still gives the
 * whole outline. Follows no link, and enters no ignored folder unless it starts in one.
 */
export async function* browse(
  start: Location,
  environment: AgentEnvironment,
  enters: (folder: FolderEntry) => boolean = () => true,
): AsyncGenerator<FolderEntry> {
  const honoursIgnores = start.inside && (start.path === '.' || !environment.isIgnored(start.path, true));
  const folders = [{ absolute: start.absolute, path: start.path, depth: 0 }];
  for (const folder of folders) {
    const children = await readdir(folder.absolute, { withFileTypes: true }).catch((error: unknown) => {
      if (folder.depth === 0) throw fileError(error, folder.path);
      return [];
    });
    for (const child of children.sort((a, b) => (a.name < b.name ? -1 : 1))) {
      if (isReservedPath(child.name)) continue;
      const path = join(folder.path, child.name);
      const isFolder = child.isDirectory();
      const ignored = honoursIgnores && environment.isIgnored(path, isFolder);
      const absolute = join(folder.absolute, child.name);
      const entry = { absolute, path, depth: folder.depth + 1, isFolder, ignored };
      yield entry;
      if (isFolder && !ignored && enters(entry)) folders.push(entry);
    }
  }
}
