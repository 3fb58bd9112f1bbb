// Resolving and listing the paths that a model names.
import { readdir, realpath } from 'node:fs/promises';
import { basename, dirname, join, relative, resolve } from 'node:path';
import { isReservedPath } from '../../protocol/ownership.js';
import { matchPaths } from '../../protocol/path-pattern.js';
import type { AgentEnvironment } from '../agent/environment.js';
import { CommandError, fileError } from './errors.js';

export interface ResolvedPath {
  absolute: string;
  /** Relative to the workspace, which is `.`; absolute for a place outside it. */
  path: string;
  inside: boolean;
  owned: boolean;
}

interface FolderEntry {
  absolute: string;
  path: string;
  /** 1 for the entries of the first folder. */
  depth: number;
  isFolder: boolean;
  ignored: boolean;
}

/** Where a path leads once links are followed. It need not exist. With `keepLink`, a final link is not followed. */
export async function locate(
  path: string,
  { root, ownership, isTask = false }: Pick<AgentEnvironment, 'root' | 'ownership' | 'isTask'>,
  { keepLink = false } = {},
): Promise<ResolvedPath> {
  if (path.includes('\0')) throw new CommandError('A path cannot hold a NUL character.', 'BAD_PATH');
  const named = resolve(root, path);
  const absolute = keepLink
    ? join(await followLinks(dirname(named)), basename(named))
    : await followLinks(named);
  const fromRoot = relative(await followLinks(root), absolute);
  const inside = fromRoot !== '..' && !fromRoot.startsWith('../');
  return {
    absolute,
    path: inside ? fromRoot || '.' : absolute,
    inside,
    owned: inside && fromRoot !== '' ? ownership.owns(fromRoot) : isTask,
  };
}

async function followLinks(path: string): Promise<string> {
  return realpath(path).catch(async () => join(await followLinks(dirname(path)), basename(path)));
}

/**
 * What a model is shown of a folder: in order and shallow entries first, so that a capped list still gives the
 * whole outline. Follows no link, and enters no ignored folder unless it starts in one.
 */
export async function* browse(
  start: ResolvedPath,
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

/** As in ripgrep: a glob with a slash starts at the workspace, and one without matches a name at any depth. */
export function globFilter(glob: string | undefined): (path: string) => boolean {
  if (!glob) return () => true;
  return matchPaths([glob.includes('/') ? glob : `**/${glob}`]).matches;
}
