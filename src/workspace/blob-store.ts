import { createHash, randomUUID } from 'node:crypto';
import {
  closeSync,
  createReadStream,
  existsSync,
  mkdirSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import type { FileEntry } from '../protocol/file-entry.js';

/** Up to this size a file is read whole and synchronously, which is many times faster than a stream. */
export const SMALL_FILE_BYTES = 1024 * 1024;

export interface BlobSource {
  /** A Buffer for a small file, a stream for a large one. A symlink's content is its target. */
  open(entry: FileEntry): Buffer | Readable;
}

export function hashOf(content: Buffer): string {
  return createHash('sha256').update(content).digest('hex');
}

export function isHash(text: unknown): text is string {
  return typeof text === 'string' && /^[0-9a-f]{64}$/.test(text);
}

export async function readBlob(source: BlobSource, entry: FileEntry): Promise<Buffer> {
  const content = source.open(entry);
  return Buffer.isBuffer(content) ? content : buffer(content);
}

export function chunksOf(content: Buffer | AsyncIterable<Buffer>): Iterable<Buffer> | AsyncIterable<Buffer> {
  return Buffer.isBuffer(content) ? [content] : content;
}

/** File contents, each stored once under its SHA-256. */
export class BlobStore implements BlobSource {
  constructor(private readonly directory: string) {}

  has(hash: string): boolean {
    return isHash(hash) && existsSync(this.pathOf(hash));
  }

  pathOf(hash: string): string {
    if (!isHash(hash)) throw new RangeError('A blob is named by a SHA-256 of 64 lower-case hex digits.');
    return join(this.directory, hash);
  }

  /** `undefined` if the store does not have the blob. */
  sizeOf(hash: string): number | undefined {
    return statSync(this.pathOf(hash), { throwIfNoEntry: false })?.size;
  }

  async add(content: Buffer | AsyncIterable<Buffer>): Promise<{ hash: string; size: number }> {
    mkdirSync(this.directory, { recursive: true });
    const partial = join(this.directory, `partial-${randomUUID()}`);
    try {
      let blob: { hash: string; size: number };
      if (Buffer.isBuffer(content)) {
        blob = { hash: hashOf(content), size: content.length };
        if (this.sizeOf(blob.hash) === blob.size) return blob;
        writeFileSync(partial, content, { mode: 0o600 });
      } else blob = await writeHashing(partial, content);
      renameSync(partial, this.pathOf(blob.hash));
      return blob;
    } catch (error) {
      rmSync(partial, { force: true });
      throw error;
    }
  }

  /** Like `has`, but also marks the blob as just used, for stores that expire. */
  touch(hash: string): boolean {
    if (!this.has(hash)) return false;
    utimesSync(this.pathOf(hash), new Date(), new Date());
    return true;
  }

  remove(hash: string): void {
    rmSync(this.pathOf(hash), { force: true });
  }

  async read(hash: string): Promise<Buffer> {
    return readFile(this.pathOf(hash));
  }

  open({ hash, size }: FileEntry): Buffer | Readable {
    const path = this.pathOf(hash);
    return size <= SMALL_FILE_BYTES
      ? readFileSync(path)
      : createReadStream(path, { highWaterMark: SMALL_FILE_BYTES });
  }
}

async function writeHashing(
  path: string,
  content: AsyncIterable<Buffer>,
): Promise<{ hash: string; size: number }> {
  const hasher = createHash('sha256');
  let size = 0;
  // Opened synchronously: a stream that failed while we waited would have no listener for its error.
  const descriptor = openSync(path, 'wx', 0o600);
  try {
    for await (const chunk of content) {
      hasher.update(chunk);
      size += chunk.length;
      writeFileSync(descriptor, chunk);
    }
  } finally {
    closeSync(descriptor);
  }
  return { hash: hasher.digest('hex'), size };
}
