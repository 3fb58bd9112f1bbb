/** The server's JSON files that must survive a power cut, since no client could send their content again. */
import { mkdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { UsageError } from '../core/errors.js';
import { flush, readVersionedFile, refuseWindows, writeJsonFile } from '../core/files.js';

/** The write is atomic, and is on the disk once this returns. A new folder is private. */
export function writeDurableFile(path: string, value: unknown, mode?: number): void {
  refuseWindows();
  const folder = dirname(path);
  if (mkdirSync(folder, { recursive: true, mode: 0o700 })) flush(dirname(folder));
  writeJsonFile(path, value, undefined, { durable: true, mode });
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
