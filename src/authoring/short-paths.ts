/** Finds the file that a plan means by a short path, such as `cart.ts` for `src/shop/cart.ts`. */
import { posix } from 'node:path';
import { remember } from '../core/memoize.js';
import type { ProjectFiles } from '../manifest/project-files.js';
import { autorunName } from '../protocol/ownership.js';
import { someOf } from '../protocol/wording.js';
import { parentFolders } from '../workspace/tree.js';
import { CODE_FILE, type Mention } from './path-mentions.js';

export interface Resolved {
  path: string;
  /** Why the path may be the wrong one. */
  doubt?: string;
}

export class ShortPaths {
  /** The project's files and folders, and those that the plan names, by their last name. Folders end in a slash. */
  readonly #byName = new Map<string, Set<string>>();
  readonly #rootExtensions = new Set<string>();
  readonly #extensions = new Set<string>();

  constructor(
    private readonly files: ProjectFiles,
    planned: string[],
    /** The folder of the plan, whose neighbours it names without one. */
    private readonly planFolder?: string,
  ) {
    for (const path of files.list('')) {
      this.#add(path);
      if (/^\.|\.config\./.test(path)) continue;
      (path.includes('/') ? this.#extensions : this.#rootExtensions).add(posix.extname(path));
    }
    // The longest go first, so that a short form of one is not taken for another file.
    for (const path of planned
      .filter((each) => /^[\w.][^*]*\//.test(each))
      .sort((a, b) => b.length - a.length))
      if (this.#endingIn(path).length === 0) this.#add(path);
  }

  /** `nearby` holds the task's other mentions, which tell where its work is. */
  resolve(mention: Mention, nearby: Mention[]): Resolved {
    const { path, isNew, label, role, line } = mention;
    if (/^(\/|~|\.\.)|\*/.test(path) || (isNew && label)) return { path };
    const isBare = !path.replace(/\/$/, '').includes('/');
    const inTask = isBare
      ? nearby.find((other) => other.path.endsWith(`/${path}`) && !other.path.includes('..'))
      : undefined;
    if (inTask && !label) return this.resolve(inTask, nearby);
    if (this.#exists(path)) return { path };
    if (this.planFolder && !isNew && this.#exists(`${this.planFolder}/${path}`))
      return { path: `${this.planFolder}/${path}` };

    const folder = isBare
      ? nearby.find(
          (other) =>
            other.line === line &&
            /.\/$/.test(other.path) &&
            other.path !== path &&
            !(
              path.endsWith('/') &&
              other.path.split('/').length === 2 &&
              nearby.indexOf(other) > nearby.indexOf(mention)
            ),
        )
      : undefined;
    const matches = this.#endingIn(path).filter((match) => !(isNew && this.#exists(match)));
    if (matches.length > 0 && (!folder || matches.some((match) => match.includes(folder.path))))
      return nearest(path, matches, nearby);
    if (folder && !path.startsWith('.') && !path.endsWith('/'))
      return { path: this.resolve(folder, []).path + path, doubt: `the plan gives no folder for ${path}` };
    if (!isBare) return this.#inKnownFolder(path, nearby);
    const extension = posix.extname(path);
    const belongsDeeper =
      CODE_FILE.test(path) &&
      !/^\.|\.config\./.test(path) &&
      this.#extensions.has(extension) &&
      !this.#rootExtensions.has(extension);
    return role === 'owns' && belongsDeeper && !label
      ? { path: `**/${path}`, doubt: `the plan gives no folder for ${path}` }
      : { path };
  }

  /** A new `models/user.ts` goes to `src/models/`, if that exists and `models/` does not. */
  #inKnownFolder(path: string, nearby: Mention[]): Resolved {
    const folders = parentFolders(path);
    if (this.#exists(folders[0]!)) return { path };
    for (const folder of folders.reverse()) {
      // Every package has folders by these names, and a plan may well add one at the root.
      if (/^(src|tests?|docs?|scripts|\..*)$/.test(folder)) break;
      const matches = this.#endingIn(`${folder}/`).map((match) => match + path.slice(folder.length + 1));
      if (matches.includes(path)) continue;
      if (matches.length > 0) return { doubt: `the plan says ${path}`, ...nearest(path, matches, nearby) };
    }
    return { path };
  }

  #exists(path: string): boolean {
    return this.files.stat(path.replace(/\/$/, '')) !== undefined;
  }

  #add(path: string): void {
    for (const each of [path, ...parentFolders(path).map((folder) => `${folder}/`)])
      remember(this.#byName, posix.basename(each), () => new Set()).add(each);
  }

  #endingIn(path: string): string[] {
    return [...(this.#byName.get(posix.basename(path)) ?? [])].filter((each) =>
      `/${each}`.endsWith(`/${path}`),
    );
  }
}

/** The match that shares the most folders with the task's other paths, and of those the outermost. */
function nearest(typed: string, matches: string[], nearby: Mention[]): Resolved {
  if (matches.includes(typed)) return { path: typed };
  const folders = new Set(nearby.flatMap(({ path }) => parentFolders(path)));
  const closeness = (path: string): number => parentFolders(path).filter((each) => folders.has(each)).length;
  const [path, ...others] = matches.sort((a, b) => closeness(b) - closeness(a) || a.length - b.length) as [
    string,
    ...string[],
  ];
  if (others.length > 0) return { path, doubt: `${typed} could also be ${someOf(others, 2)}` };
  return autorunName(path) === autorunName(typed) ? { path } : { path, doubt: `the plan says only ${typed}` };
}
