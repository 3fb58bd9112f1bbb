// On overlayfs, a change copies every folder above it into the container's own layer, which gives each a new change
// time. So nothing has happened below a folder that is older than the container, and no search needs to enter it.

import { lstatSync, readFileSync, type Stats } from 'node:fs';
import type { LayerChanges } from '../protocol/calls.js';
import { type Mount, parseMounts } from '../protocol/mount-table.js';
import { folderOf } from '../protocol/path-pattern.js';
import { lstatIfPresent, walk } from './files.js';

/** Some file systems keep whole seconds. */
export const COARSEST_TIME_MS = 1000;

/** Whether an entry is as its layer has it, with all that is below it. */
export type IsUntouched = (stats: Stats) => boolean;

/** Nothing if the root is no overlay. To be called before any command, and only if no file came before the start. */
export function untouchedTest(mounts = ownMounts()): IsUntouched | undefined {
  const root = mounts.findLast(({ path }) => path === '/');
  // An engine within a container may keep plain copies in a folder of that container's overlay.
  if (root?.type !== 'overlay' || root.source !== '/') return undefined;
  // The runtime fills /dev just before the container starts.
  const startedAt = lstatSync('/dev').ctimeMs - COARSEST_TIME_MS;
  return ({ ctimeMs }) => ctimeMs < startedAt;
}

/** Finds what a container has changed in its whole file system, for an engine that would compare every file. */
export class LayerTracker {
  /** A deleted entry leaves no trace, so each folder's names are noted at the start. */
  readonly #folders = new Map<string, { ino: number; names: string[] }>();
  readonly #mounted = new Set(ownMounts().map(({ path }) => path.slice(1)));

  constructor(private readonly isUntouched: IsUntouched) {
    this.#folders.set('', { ino: 0, names: [] });
    walk('', (path, entry) => {
      this.#folders.get(folderOf(path))!.names.push(entry.name);
      const stats = entry.isDirectory() && !this.#mounted.has(path) && lstatIfPresent(`/${path}`);
      if (stats) this.#folders.set(path, { ino: stats.ino, names: [] });
      return Boolean(stats);
    });
  }

  /** Nothing if there are more than `max`, or if a list of plain entries cannot describe them. */
  changes(max: number): LayerChanges | undefined {
    const written: LayerChanges['written'] = [];
    const found = new Set<string>();
    const entered = [''];
    /** Folders that were not there at the start. All in them is new, even if it was moved there. */
    const added = new Set<string>();
    let isPlain = true;
    walk('', (path) => {
      found.add(path);
      if (this.#mounted.has(path)) return false;
      const stats = lstatIfPresent(`/${path}`);
      const isInAdded = added.has(folderOf(path));
      if (stats && !isInAdded && this.isUntouched(stats)) return false;
      const type = stats && typeOf(stats);
      if (!type || written.length >= max) {
        isPlain = false;
        return 'stop';
      }
      const { uid, gid, size, mtimeMs } = stats;
      written.push({
        path,
        type,
        mode: stats.mode & 0o7777,
        uid,
        gid,
        size,
        mtime: Math.floor(mtimeMs / 1000),
      });
      if (type !== 'directory') return false;
      if (isInAdded || this.#folders.get(path)?.ino !== stats.ino) added.add(path);
      entered.push(path);
      return true;
    });
    const deleted = entered
      .flatMap((folder) =>
        (this.#folders.get(folder)?.names ?? []).map((name) => (folder ? `${folder}/${name}` : name)),
      )
      .filter((path) => !found.has(path));
    return isPlain && deleted.length <= max ? { written, deleted } : undefined;
  }
}

function ownMounts(): Mount[] {
  return parseMounts(readFileSync('/proc/self/mountinfo', 'utf8'));
}

function typeOf(stats: Stats): LayerChanges['written'][number]['type'] | undefined {
  if (stats.isDirectory()) return 'directory';
  if (stats.nlink > 1) return undefined;
  return stats.isFile() ? 'file' : stats.isSymbolicLink() ? 'symlink' : undefined;
}
