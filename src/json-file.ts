import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { codeOf } from './protocol/error-details.js';
import { replaceFile } from './replace-file.js';

export function writeJsonFile(path: string, value: unknown, indent?: number): void {
  replaceFile(path, `${JSON.stringify(value, null, indent)}\n`);
}

/** `undefined` when the file is missing or is not JSON. */
export function readJsonFile(path: string): unknown {
  try {
    return JSON.parse(readFileSync(path, 'utf8'));
  } catch (error) {
    if (error instanceof SyntaxError || codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}

/** A short name for JSON data, for cache keys. */
export function digestOf(...parts: unknown[]): string {
  return createHash('sha256').update(JSON.stringify(parts)).digest('hex').slice(0, 32);
}
