/** Whether a server or a worker has room on its disk, and what its users are told if it has none. */
import { closeSync, mkdirSync, statfsSync, writeFileSync } from 'node:fs';
import { FullDiskError, fullDiskBehind, writingTo } from '../core/full-disk.js';
import type { Problem } from '../core/errors.js';
import { openNamelessFile } from './spool.js';

/** The HTTP status with which a server says that its disk is full. */
export const INSUFFICIENT_STORAGE = 507;

/** New work is refused while this much is still free, so that running jobs can record their results. */
const RESERVE = { bytes: 16 * 1024 * 1024, shareOfDisk: 0.05 };
const PROBE = Buffer.alloc(16 * 1024, 1);

/** Throws unless `folder` has room for new work. */
export function requireRoom(folder: string): void {
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  const { bsize, blocks, bfree, bavail } = statfsSync(folder);
  const free = bsize * (process.getuid?.() === 0 ? bfree : bavail);
  if (free < Math.min(RESERVE.bytes, bsize * blocks * RESERVE.shareOfDisk))
    throw new FullDiskError({ code: 'ENOSPC', path: folder });
  // Only a real write shows a quota, a lack of inodes, or a disk that has turned read-only.
  const descriptor = openNamelessFile(folder);
  try {
    writingTo(folder, () => writeFileSync(descriptor, PROBE));
  } finally {
    closeSync(descriptor);
  }
}

/** Why `folder` has no room for new work, if it has none. */
export function diskFault(folder: string): unknown {
  try {
    return requireRoom(folder);
  } catch (error) {
    return fullDiskBehind(error) ?? error;
  }
}

/** For a health check, which anyone can read, so it names no path. */
export function diskComplaint(folder: string): string | undefined {
  const fault = diskFault(folder);
  if (fault instanceof FullDiskError) return 'The disk is full.';
  return fault ? 'The data folder cannot be written.' : undefined;
}

/** The reader is on another machine, so the remedy is for someone else. */
export function fullDiskOn(machine: 'The server' | 'A worker', { cause }: Problem): string {
  return `${machine} is out of disk space. ${cause} Ask the server's operator to make room.`;
}
