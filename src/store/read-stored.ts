import { UsageError } from '../errors.js';
import { readJsonFile } from '../json-file.js';

/** `undefined` when the file is missing or is not JSON. One of another format is neither misread nor passed over. */
export function readStored<Stored extends { formatVersion: 1 }>(file: string): Stored | undefined {
  const stored = readJsonFile(file) as Stored | null | undefined;
  if (stored === undefined || stored?.formatVersion === 1) return stored;
  throw new UsageError(
    `${file} is from a newer orchex-sandbox, or damaged. Upgrade to read it, or delete the file.`,
  );
}
