import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { UsageError } from '../errors.js';
import { printableLine } from '../terminal-text.js';
import { RESULT_FILE } from './eval-folders.js';

/** The file that a user means by this path. A run id's folder serves too, where it holds one model. */
export function findResultFile(path: string): string {
  if (!existsSync(path)) throw notAnEvaluation(path, 'does not exist');
  if (!statSync(path).isDirectory()) return path;
  const [file, ...others] = ['.', ...readdirSync(path)]
    .map((name) => join(path, name, RESULT_FILE))
    .filter((candidate) => existsSync(candidate));
  if (file && others.length === 0) return file;
  throw notAnEvaluation(path, file ? 'holds the results of several models' : `holds no ${RESULT_FILE}`);
}

export function notAnEvaluation(path: string, cause: string): UsageError {
  return new UsageError(
    `${printableLine(path)} ${cause}. Name an evaluation's folder: logs/orchex/<run id>/<model>.`,
  );
}
