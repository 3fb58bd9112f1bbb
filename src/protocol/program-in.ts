import { accessSync, constants, statSync } from 'node:fs';
import { resolve } from 'node:path';

/** The first file of that name in the folders that can be run, as a shell would choose. */
export function programIn(folders: readonly string[], name: string): string | undefined {
  return folders.map((folder) => resolve(folder, name)).find(isProgram);
}

function isProgram(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return statSync(path).isFile();
  } catch {
    return false;
  }
}
