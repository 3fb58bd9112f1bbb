import { readdir } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { INSTANCE_FILES as FILES } from './instance-files.js';

/** A folder in the official layout. It has no test output if grading stopped before the tests. */
export interface SavedLog {
  instanceId: string;
  folder: string;
  hasTestOutput: boolean;
  hasPatch: boolean;
}

/** Finds instances' folders at any depth. Logs may come from anyone, so links are not followed. */
export async function findSavedLogs(folder: string): Promise<SavedLog[]> {
  const entries = await readdir(folder, { withFileTypes: true });
  const has = (name: string): boolean => entries.some((entry) => entry.name === name && entry.isFile());
  const found: SavedLog[] = [];
  if ([FILES.output, FILES.patch, FILES.log].some(has)) {
    found.push({
      instanceId: basename(folder),
      folder,
      hasTestOutput: has(FILES.output),
      hasPatch: has(FILES.patch),
    });
  }
  const children = entries.filter((entry) => entry.isDirectory()).map(({ name }) => name);
  for (const name of children.toSorted()) found.push(...(await findSavedLogs(join(folder, name))));
  return found;
}
