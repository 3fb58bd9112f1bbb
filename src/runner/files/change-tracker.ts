import { createHash } from 'node:crypto';
import { closeSync, lstatSync, openSync, readlinkSync, readSync, type Stats } from 'node:fs';
import type { FileEntry } from '../../protocol/file-entry.js';
import { isReservedPath, type Ownership } from '../../protocol/ownership.js';
import { matchPaths, type PathMatcher } from '../../protocol/path-pattern.js';
import { type ChangesResult, FILE_CHUNK_BYTES, type InitParams } from '../../protocol/runner-calls.js';
import { walk } from './walk.js';

type IsIgnored = (path: string, isFolder: boolean) => boolean;

/** Finds what changed since the sandbox started, by looking only where the stream may write. */
export class ChangeTracker {
  readonly #watched: Map<string, string | undefined>;
  readonly #scratch: Map<string, string | undefined>;
  readonly #ownsIgnored: PathMatcher;
  readonly #hashed = new Map<string, { stamp: string | undefined; entry: FileEntry }>();

  constructor(
    private readonly root: string,
    private readonly scope: Ownership,
    private readonly isIgnored: IsIgnored,
    params: Pick<InitParams, 'watched' | 'scratch' | 'ownsIgnored'>,
  ) {
    const stamps = (paths: string[]): Map<string, string | undefined> =>
      new Map(paths.map((path) => [path, stampOf(this.#stat(path))]));
    this.#watched = stamps(params.watched);
    this.#scratch = stamps(params.scratch);
    this.#ownsIgnored = matchPaths(params.ownsIgnored);
  }

  /** Past `maxFiles` it stops looking, and hashes nothing. */
  changes(maxFiles: number): ChangesResult {
    const written: [string, Stats][] = [];
    const special: string[] = [];
    const isOverLimit = (): boolean => written.length + special.length > maxFiles;
    const missing = new Set(this.#watched.keys());
    const watchedFolders = new Set(
      [...missing].flatMap((path) => Array.from(path.matchAll(/\//g), ({ index }) => path.slice(0, index))),
    );
    walk(this.root, (path, entry) => {
      if (isOverLimit()) return 'stop';
      const matters = entry.isDirectory()
        ? watchedFolders.has(path) || this.#mayHoldNewFiles(path)
        : this.#watched.has(path) || this.#wouldLand(path);
      if (!matters) return false;
      // A name that is not UTF-8 does not survive decoding, so nothing is found under it.
      if (path.includes('\ufffd') && !this.#stat(path)) special.push(path);
      if (entry.isDirectory()) return true;
      const stats = this.#stat(path);
      if (!stats) return false;
      missing.delete(path);
      if (!stats.isFile() && !stats.isSymbolicLink()) special.push(path);
      else if (stampOf(stats) !== this.#watched.get(path)) written.push([path, stats]);
      return false;
    });
    if (isOverLimit()) return { written: [], deleted: [], special: [], tooMany: true };
    return {
      written: written.map(([path, stats]) => [path, this.#entryOf(path, stats)]),
      deleted: [...missing],
      special,
    };
  }

  /** Files that the stream wrote and that will not land. Past `max`, the rest go unlisted. */
  discarded(max: number): string[] {
    const uid = process.getuid!();
    const paths = [...this.#scratch]
      .filter(([path, stamp]) => stampOf(this.#stat(path)) !== stamp)
      .map(([path]) => path);
    // Only a folder that was written to since the start can hold a new entry, so most files need no stat.
    const touched = new Set(['']);
    const startedAt = Date.now() - process.uptime() * 1000 - 1000;
    walk(this.root, (path, entry) => {
      if (paths.length >= max) return 'stop';
      if (path === '.git') return false;
      if (entry.isDirectory()) {
        const stats = this.#stat(path);
        if (!stats) return false;
        if (stats.ctimeMs >= startedAt) touched.add(`${path}/`);
        if (stats.uid !== uid || (stats.mode & 0o500) === 0o500) return true;
        paths.push(`${path}/`);
        return false;
      }
      const isNew =
        touched.has(path.slice(0, path.lastIndexOf('/') + 1)) &&
        !this.#watched.has(path) &&
        !this.#scratch.has(path);
      if (isNew && !this.#wouldLand(path) && this.#stat(path)?.uid === uid) paths.push(path);
      return false;
    });
    return paths.slice(0, max).sort();
  }

  #mayHoldNewFiles(folder: string): boolean {
    return (
      this.scope.reachesInto(folder) &&
      (!this.isIgnored(folder, true) || this.#ownsIgnored.reachesInto(folder))
    );
  }

  #wouldLand(path: string): boolean {
    return (
      this.scope.owns(path) &&
      !isReservedPath(path) &&
      (!this.isIgnored(path, false) || this.#ownsIgnored.matches(path))
    );
  }

  #stat(path: string): Stats | undefined {
    try {
      return lstatSync(`${this.root}/${path}`, { throwIfNoEntry: false });
    } catch {
      return undefined; // A parent is no longer a folder.
    }
  }

  #entryOf(path: string, stats: Stats): FileEntry {
    const known = this.#hashed.get(path);
    if (known && known.stamp === stampOf(stats)) return known.entry;
    const entry = describeFile(`${this.root}/${path}`, stats);
    // A file written within the clock's last ticks could change again without a new stamp.
    if (Date.now() - stats.ctimeMs > 50) this.#hashed.set(path, { stamp: stampOf(stats), entry });
    return entry;
  }
}

function stampOf(stats: Stats | undefined): string | undefined {
  return stats && `${stats.ino}:${stats.size}:${stats.mode}:${stats.mtimeMs}:${stats.ctimeMs}`;
}

function describeFile(file: string, stats: Stats): FileEntry {
  const hash = createHash('sha256');
  if (stats.isSymbolicLink()) {
    const target = readlinkSync(file, 'buffer');
    return { type: 'symlink', size: target.length, hash: hash.update(target).digest('hex') };
  }
  const descriptor = openSync(file, 'r');
  const chunk = Buffer.allocUnsafe(Math.min(stats.size + 1, FILE_CHUNK_BYTES));
  let size = 0;
  try {
    for (let read = readSync(descriptor, chunk); read > 0; read = readSync(descriptor, chunk)) {
      hash.update(chunk.subarray(0, read));
      size += read;
    }
  } finally {
    closeSync(descriptor);
  }
  return { type: stats.mode & 0o100 ? 'executable' : 'file', size, hash: hash.digest('hex') };
}
