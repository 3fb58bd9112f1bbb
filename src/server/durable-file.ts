/** The server's JSON files that must survive a power cut, since no client could send their content again. */
import { mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { UsageError } from '../core/errors.js';
import { readVersionedFile } from '../core/files.js';
import { flush } from '../workspace/disk.js';

/** The write is atomic, and is on the disk once this returns. A file must have only one writer at a time. */
export function writeDurableFile(path: string, value: unknown, mode?: number): void {
  const folder = dirname(path);
  const isNewFolder = mkdirSync(folder, { recursive: true, mode: 0o700 }) !== undefined;
  writeFileSync(`${path}.partial`, `${JSON.stringify(value)}\n`, { mode, flush: true });
  renameSync(`${path}.partial`, path);
  flush(folder);
  if (isNewFolder) flush(dirname(folder));
}

/** `undefined` only where there is no such file. */
export function readDurableFile<T extends { formatVersion: 1 }>(path: string): T | undefined {
  return readVersionedFile<T>(path, (reason) => {
    throw new UsageError(
      reason === 'newer'
        ? `${path} was written by a newer orchex-sandbox. Upgrade this one.`
        : `${path} is damaged. Restore it, or delete it to give up what it held.`,
    );
  });
}
