import { lutimesSync, type Stats } from 'node:fs';
import { CONTAINER } from '../protocol/container-layout.js';
import { lstatIfPresent, walk } from './files.js';

/** No layer holds these. */
const MOUNTED = ['/proc', '/sys', '/dev', CONTAINER.runtime];

/**
 * Some stores find what a container changed by each file's size and time, in seconds. They would leave out of a layer
 * a file that was rewritten with both kept, as `cp -p` and `tar` can do.
 */
export class UnseenEdits {
  readonly #before = new Map<string, { size: number; second: number; ctimeMs: number }>();

  constructor() {
    walk('', (path) => {
      const file = `/${path}`;
      if (MOUNTED.includes(file)) return false;
      const stats = lstatIfPresent(file);
      if (stats?.isFile() || stats?.isSymbolicLink())
        this.#before.set(file, { size: stats.size, second: secondOf(stats), ctimeMs: stats.ctimeMs });
      return true;
    });
  }

  /** Dates each such file a second later. `unchanged` are known to have kept their content. */
  reveal(unchanged: Set<string>): void {
    for (const [file, { size, second, ctimeMs }] of this.#before) {
      const stats = unchanged.has(file) ? undefined : lstatIfPresent(file);
      if (stats && stats.ctimeMs !== ctimeMs && stats.size === size && secondOf(stats) === second)
        lutimesSync(file, stats.atime, second + 1);
    }
  }
}

function secondOf({ mtimeMs }: Stats): number {
  return Math.floor(mtimeMs / 1000);
}
