import { UsageError } from '../errors.js';
import { readJsonFile } from '../json-file.js';
import { printableLine } from '../terminal-text.js';

/** One of an evaluation's own files. A missing or damaged one is made again, but a newer one may hold paid work. */
export function readSaved<T extends { formatVersion: 1 }>(path: string): T | undefined {
  const saved = readJsonFile(path) as { formatVersion?: number } | null | undefined;
  if ((saved?.formatVersion ?? 0) > 1)
    throw new UsageError(
      `${printableLine(path)} was written by a newer orchex-sandbox. Upgrade this one, or use another run id.`,
    );
  return saved?.formatVersion === 1 ? (saved as T) : undefined;
}
