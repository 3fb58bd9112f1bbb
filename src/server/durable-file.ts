/** The files that the server's answers rest on, and that nobody could send again. */
import { existsSync, mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { UsageError } from '../core/errors.js';
import { readJsonFile } from '../core/files.js';
import { flush } from '../workspace/disk.js';

/** After a power cut the file holds the old JSON or the new, and the new once this has returned. For one writer at a time. */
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
  if (!existsSync(path)) return undefined;
  const saved = readJsonFile(path) as { formatVersion?: number } | null | undefined;
  if (saved?.formatVersion === 1) return saved as T;
  throw new UsageError(
    (saved?.formatVersion ?? 0) > 1
      ? `${path} was written by a newer orchex-sandbox. Upgrade this one.`
      : `${path} is damaged. Restore it, or delete it to give up what it held.`,
  );
}
