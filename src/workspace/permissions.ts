// The owner and the mode of what lands. An artifact has neither, apart from the executable bit.
import { chmodSync, lchownSync, type Stats, statSync } from 'node:fs';
import type { FileType } from '../protocol/file-entry.js';
import { type DiskView, hasCode, typeOf } from './disk.js';
import { parentFolders } from './tree.js';

const SET_GROUP_ID = 0o2000;
/** Tells chown to leave the owner as it is. */
const UNCHANGED = -1;

/** Gives `file` the owner, the group and the mode of the file that it stands in for. */
export function keepPermissions(file: string, type: FileType, old: Stats): void {
  setOwner(file, old);
  if (type !== 'symlink' && old.isFile()) chmodSync(file, modeFor(type, old));
}

/** What root lands at `path` goes to the owner of its folder, who could not edit it otherwise. */
export function adoptOwner(file: string, path: string, disk: DiskView): void {
  const nearest = parentFolders(path).findLast((parent) => disk.isFolder(parent)) ?? '';
  const folder = statSync(`${disk.root}/${nearest}`);
  if (isRoot() || folder.mode & SET_GROUP_ID) setOwner(file, folder);
}

function setOwner(file: string, { uid, gid }: Stats): void {
  try {
    lchownSync(file, isRoot() ? uid : UNCHANGED, gid);
  } catch (error) {
    // A user can give a file only to their own groups, and some file systems have no owners to set.
    if (!hasCode(error, 'EPERM', 'EINVAL', 'ENOTSUP', 'ENOSYS')) throw error;
  }
}

function isRoot(): boolean {
  return process.geteuid?.() === 0;
}

function modeFor(type: FileType, old: Stats): number {
  const mode = old.mode & 0o777;
  if (type === typeOf(old)) return mode;
  return type === 'executable' ? mode | 0o100 | ((mode & 0o044) >> 2) : mode & ~0o111;
}
