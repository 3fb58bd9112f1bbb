import { readFileSync } from 'node:fs';
import { join } from 'node:path';

/** A file that ships with the package. This module sits one level below the root in `src/` and `dist/` alike. */
export function packagePath(...segments: string[]): string {
  return join(import.meta.dirname, '..', ...segments);
}

export function packageVersion(): string {
  return (JSON.parse(readFileSync(packagePath('package.json'), 'utf8')) as { version: string }).version;
}
