import { closeSync, constants, openSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { EnvironmentError } from '../errors.js';
import { replaceFile } from '../replace-file.js';
import { statOf } from '../workspace/disk.js';

const MAX_FILE_BYTES = 4 * 1024 * 1024;

/** `.orchex/tools/`. A repository can ship links there, and none is followed. */
export class GeneratedToolsFolder {
  readonly path: string;

  constructor(root: string) {
    this.path = join(root, '.orchex', 'tools');
  }

  read(name: string): string | undefined {
    if (!this.#holds(name)) return undefined;
    const file = openSync(join(this.path, name), constants.O_RDONLY | constants.O_NOFOLLOW);
    try {
      return readFileSync(file, 'utf8');
    } finally {
      closeSync(file);
    }
  }

  write(name: string, text: string): void {
    this.#holds(name);
    replaceFile(join(this.path, name), text);
  }

  /** Throws where the file, or a folder above it, is anything but what it should be. */
  #holds(name: string): boolean {
    for (const folder of [dirname(this.path), this.path])
      if (statOf(folder)?.isDirectory() === false)
        throw new EnvironmentError(
          `${folder} is a link or a file. Remove it, so that generated tools stay in the project.`,
        );
    const path = join(this.path, name);
    const stats = statOf(path);
    if (stats && (!stats.isFile() || stats.size > MAX_FILE_BYTES))
      throw new EnvironmentError(
        `${path} must be a plain file of at most ${MAX_FILE_BYTES} bytes, and no link. Replace or remove it.`,
      );
    return stats !== undefined;
  }
}
