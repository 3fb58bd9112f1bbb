// Moves files between a Harbor task's folder, its containers and a trial's results. Neither the task nor a container
// is trusted, so no link is ever followed out of the task's folder, and none is written.
import { createHash } from 'node:crypto';
import {
  createReadStream,
  createWriteStream,
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  realpathSync,
  rmSync,
  statSync,
} from 'node:fs';
import { dirname, join, posix, relative } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { extract } from 'tar-stream';
import { StreamError } from '../../../core/errors.js';
import { writingTo } from '../../../core/full-disk.js';
import { readInput } from '../../../core/input-file.js';
import { DISK_BLOCK_BYTES, LIMITS } from '../../../core/limits.js';
import { decodeText, printableLine } from '../../../core/text.js';
import { matchPaths } from '../../../protocol/path-pattern.js';
import type { ArchiveEntry } from '../../../sandbox/archive.js';
import type { TaskContainer } from '../../../sandbox/provider.js';

const MAX_TEXT_BYTES = 4 * 1024 * 1024;

/** Why a task cannot be run, as a phrase. */
export class TaskFault extends Error {}

/** All paths start at the task's folder. */
export class TaskFiles {
  readonly root: string;

  constructor(folder: string) {
    this.root = realpathSync(folder);
  }

  /** The path on this machine, or nothing if there is no such file or folder. */
  find(...parts: string[]): string | undefined {
    const path = join(this.root, ...parts);
    if (!existsSync(path)) return undefined;
    const real = realpathSync(path);
    if (relative(this.root, real).split('/')[0] !== '..') return real;
    throw new TaskFault(
      `${posix.join(...parts)} leads out of the task's folder. Put a copy in place of the link`,
    );
  }

  async read(path: string): Promise<string> {
    const file = this.find(path);
    if (!file) throw new TaskFault(`${path} is missing`);
    const limit = { maxBytes: MAX_TEXT_BYTES, remedy: 'Check that it is the right file.' };
    return decodeText(await readInput(file, limit), path);
  }

  /** Whether there is such a script. One that cannot run would cost every agent its try. */
  hasScript(...parts: string[]): boolean {
    const file = this.find(...parts);
    if (!file) return false;
    const path = posix.join(...parts);
    const stats = statSync(file);
    if (!stats.isFile()) throw new TaskFault(`${path} is not a file`);
    if (stats.size <= MAX_TEXT_BYTES && /^[^\n]*\r/.test(readFileSync(file, 'latin1')))
      throw new TaskFault(
        `${path} has Windows line ends, which bash cannot run. Save it with LF, or clone with -c core.autocrlf=false`,
      );
    return true;
  }
}

/** As Harbor's `task_checksum`, which follows the Dirhash standard. A link counts as its target's name. */
export async function checksumOf(folder: string, leftOut: string[] = []): Promise<string> {
  const descriptors: string[] = [];
  for (const entry of readdirSync(folder, { withFileTypes: true })) {
    const path = join(folder, entry.name);
    if (leftOut.includes(path)) continue;
    const hash = createHash('sha256');
    if (entry.isSymbolicLink()) hash.update(readlinkSync(path));
    else if (entry.isFile()) for await (const chunk of createReadStream(path)) hash.update(chunk as Buffer);
    const [kind, value] = entry.isDirectory()
      ? ['dirhash', await checksumOf(path, leftOut)]
      : ['data', hash.digest('hex')];
    if (value) descriptors.push(`${kind}:${value}\0name:${entry.name}`);
  }
  return descriptors.length > 0
    ? createHash('sha256').update(descriptors.sort().join('\0\0')).digest('hex')
    : '';
}

/** A file, or what a folder holds, as entries for `target`. A script can be run, as after Harbor's upload. */
export function entriesOf(source: string, target: string): ArchiveEntry[] {
  const stats = lstatSync(source);
  if (stats.isDirectory())
    return readdirSync(source).flatMap((name) => {
      const [from, to] = [join(source, name), posix.join(target, name)];
      return [...(lstatSync(from).isDirectory() ? [folderAt(to, 0o755)] : []), ...entriesOf(from, to)];
    });
  const mode = stats.mode & 0o100 || /\/(test|solve)\.sh$/.test(target) ? 0o755 : 0o644;
  const entry = { path: target, mode, uid: 0, gid: 0, mtime: Math.floor(stats.mtimeMs / 1000) };
  if (stats.isSymbolicLink())
    return [{ ...entry, type: 'symlink', content: () => readlinkSync(source, 'buffer') }];
  return stats.isFile()
    ? [{ ...entry, type: 'file', size: stats.size, content: () => createReadStream(source) }]
    : [];
}

export function folderAt(path: string, mode = 0o777): ArchiveEntry {
  return { path, type: 'directory', mode, uid: 0, gid: 0, mtime: Math.floor(Date.now() / 1000) };
}

/** Unpacking a file at the path first removes whatever is there, be it a folder or a link. */
export function emptyFolderAt(path: string): ArchiveEntry[] {
  return [{ ...folderAt(path), type: 'file' }, folderAt(path)];
}

/** Copies the plain files at `source` to `target` on this machine. Returns false if the container has no such path. */
export async function copyOut(
  container: TaskContainer,
  source: string,
  target: string,
  exclude: string[] = [],
): Promise<boolean> {
  const tar = await container.get(source);
  if (!tar) return false;
  const excluded = matchPaths(exclude.flatMap((pattern) => [`**/${pattern}`, `**/${pattern}/`]));
  const entries = extract();
  pipeline(tar, entries).catch((error: Error) => entries.destroy(error));
  let room = LIMITS.artifactBytes;
  for await (const entry of entries) {
    const { name, type, size = 0, mode = 0 } = entry.header;
    const parts = name.split('/').slice(1).filter(Boolean);
    room -= size + DISK_BLOCK_BYTES;
    if (room < 0)
      throw new StreamError(
        'limit',
        `${printableLine(source)} holds over ${LIMITS.artifactBytes} bytes, which is the limit.`,
      );
    if (type !== 'file' || parts.includes('..') || excluded.matches(parts.join('/'))) {
      entry.resume();
      continue;
    }
    const file = join(target, ...parts);
    writingTo(file, () => makeRoomFor(file));
    await pipeline(entry, createWriteStream(file, { mode: mode & 0o100 ? 0o755 : 0o644 }));
  }
  return true;
}

/** Two artifacts can overlap, and the container chooses which of their paths are files. */
function makeRoomFor(file: string): void {
  let parent = dirname(file);
  while (!existsSync(parent)) parent = dirname(parent);
  if (!statSync(parent).isDirectory()) rmSync(parent);
  mkdirSync(dirname(file), { recursive: true });
  rmSync(file, { recursive: true, force: true });
}
