import { randomUUID } from 'node:crypto';
import { chmodSync, copyFileSync, lchownSync, renameSync, type Stats, utimesSync } from 'node:fs';
import { AGENT_ID, CONTAINER, SHARED_FOLDER_MODE } from '../../protocol/container-layout.js';
import { foldersOf } from '../../protocol/path-pattern.js';
import { statOf, walk } from './walk.js';

/**
 * Sets the owners for the sandboxes that start from a setup's result. The project's source becomes root's
 * again. All that the commands made becomes the agent's, so that builds and package managers can replace it.
 */
export function sealSetupResult(root: string, sourcePaths: string[]): void {
  const source = new Set(sourcePaths);
  const sourceFolders = foldersOf(source).add('');
  visitAll(root, (file, stats, path) => {
    if (!(stats.isDirectory() ? sourceFolders : source).has(path)) giveToAgent(file, stats);
    else protect(file, stats.isFile() && stats.nlink > 1 ? unshare(file, stats) : stats);
  });
  for (const folder of [CONTAINER.home, CONTAINER.installed]) visitAll(folder, giveToAgent);
}

function visitAll(root: string, visit: (file: string, stats: Stats, path: string) => void): void {
  const enter = (path: string): boolean => {
    const file = path ? `${root}/${path}` : root;
    const stats = statOf(file);
    if (stats) visit(file, stats, path);
    return stats?.isDirectory() ?? false;
  };
  if (enter('')) walk(root, enter);
}

// Only what differs is set, because any change copies a file out of its lower layer.

function giveToAgent(file: string, stats: Stats): void {
  if (stats.uid !== AGENT_ID) lchownSync(file, AGENT_ID, AGENT_ID);
}

function protect(file: string, stats: Stats): void {
  if (stats.uid !== 0 || stats.gid !== AGENT_ID) lchownSync(file, 0, AGENT_ID);
  const mode = stats.isDirectory() ? SHARED_FOLDER_MODE : stats.mode & 0o100 ? 0o755 : 0o644;
  if (!stats.isSymbolicLink() && (stats.mode & 0o7777) !== mode) chmodSync(file, mode);
}

/** A hard link to a source file, as pnpm makes, would give the agent a way to write to it. */
function unshare(file: string, { atime, mtime }: Stats): Stats {
  const copy = `${file.slice(0, file.lastIndexOf('/'))}/${randomUUID()}`;
  copyFileSync(file, copy);
  utimesSync(copy, atime, mtime);
  renameSync(copy, file);
  return statOf(file)!;
}
