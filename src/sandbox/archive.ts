import { Readable } from 'node:stream';
import { AGENT_ID, SHARED_FOLDER_MODE } from '../protocol/container-layout.js';
import type { FileEntry } from '../protocol/file-entry.js';
import type { BlobSource } from '../workspace/blob-store.js';

/** Small files travel together, since every write to the engine has a cost of its own. */
const BATCH_BYTES = 256 * 1024;

export interface ArchiveEntry {
  path: string;
  type: 'directory' | 'file' | 'symlink';
  mode: number;
  uid: number;
  /** Needed where the content is a stream. */
  size?: number;
  /** In seconds. */
  mtime?: number;
  /** Called when the entry's turn comes, so that one file is in memory at a time. */
  content?: () => Buffer | Readable;
}

export function folderEntry(path: string, owner: 'root' | 'agent' | 'shared'): ArchiveEntry {
  const mode = { root: 0o755, agent: 0o775, shared: SHARED_FOLDER_MODE }[owner];
  return { path, type: 'directory', mode, uid: owner === 'agent' ? AGENT_ID : 0 };
}

export function contentEntry(path: string, content: Buffer | string, mode = 0o644, uid = 0): ArchiveEntry {
  return { path, type: 'file', mode, uid, content: () => Buffer.from(content) };
}

export function fileEntry(path: string, entry: FileEntry, source: BlobSource, uid = 0): ArchiveEntry {
  const mode = entry.type === 'file' ? 0o644 : 0o755;
  return {
    path,
    type: entry.type === 'symlink' ? 'symlink' : 'file',
    mode,
    uid,
    size: entry.size,
    mtime: entry.mtime,
    content: () => source.open(entry),
  };
}

export function archiveOf(entries: Iterable<ArchiveEntry>): Readable {
  return Readable.from(batchesOf(entries), { objectMode: false });
}

/** The length of `archiveOf(entries)`. It opens only links, and files that state no size. */
export function archiveSize(entries: Iterable<ArchiveEntry>): number {
  let total = TAR_END_BYTES;
  for (const entry of entries) {
    const isKnown = entry.type === 'file' && entry.size !== undefined;
    const { header, size } = describe(entry, isKnown ? undefined : entry.content?.());
    total += header.length + size + paddingAfter(size);
  }
  return total;
}

async function* batchesOf(entries: Iterable<ArchiveEntry>): AsyncGenerator<Buffer> {
  let batch: Buffer[] = [];
  let batchBytes = 0;
  const add = (part: Buffer): void => {
    batch.push(part);
    batchBytes += part.length;
  };
  const take = (): Buffer => {
    const whole = Buffer.concat(batch);
    [batch, batchBytes] = [[], 0];
    return whole;
  };
  for (const entry of entries) {
    const content = entry.content?.();
    const { header, size } = describe(entry, content);
    add(header);
    if (content instanceof Readable) yield* following(take(), content, size);
    else if (content && size > 0) add(content);
    if (paddingAfter(size) > 0) add(Buffer.alloc(paddingAfter(size)));
    if (batchBytes >= BATCH_BYTES) yield take();
  }
  add(Buffer.alloc(TAR_END_BYTES));
  yield take();
}

/** Content of another length than its header states would be read as further entries, so it fails. */
async function* following(head: Buffer, content: Readable, size: number): AsyncGenerator<Buffer> {
  // The loop below reports an error that comes before it starts.
  content.on('error', () => {});
  try {
    yield head;
    let left = size;
    for await (const chunk of content as AsyncIterable<Buffer>) {
      if ((left -= chunk.length) < 0) break;
      yield chunk;
    }
    if (left !== 0) throw new RangeError(`A file in an archive does not have its stated ${size} bytes.`);
  } finally {
    content.destroy();
  }
}

function describe(
  entry: ArchiveEntry,
  content: Buffer | Readable | undefined,
): { header: Buffer; size: number } {
  const { path, type, mode, uid, mtime } = entry;
  const whole = Buffer.isBuffer(content) ? content : undefined;
  const size = type === 'file' ? (whole?.length ?? entry.size ?? 0) : 0;
  const target = type === 'symlink' ? whole : undefined;
  return { header: tarHeader({ name: path.replace(/^\//, ''), type, mode, uid, size, target, mtime }), size };
}

const TAR_BLOCK_BYTES = 512;
const NAME_BYTES = 100;
const LARGEST_SIZE = 8 ** 11 - 1;
const TYPE_FLAGS = { file: '0', symlink: '2', directory: '5', extension: 'x' };

/** For entries that state no time. Zip files cannot hold one before 1980. */
const MODIFIED_SECONDS = Date.UTC(2020, 0, 1) / 1000;

const TAR_END_BYTES = 2 * TAR_BLOCK_BYTES;

interface TarHeader {
  name: string;
  type: keyof typeof TYPE_FLAGS;
  mode: number;
  uid: number;
  size: number;
  target?: Buffer;
  mtime?: number;
}

/** A ustar header, after a pax one if a value does not fit. */
function tarHeader(header: TarHeader): Buffer {
  const { name, size, target, mtime = 0 } = header;
  const records: Buffer[] = [];
  if (Buffer.byteLength(name) > NAME_BYTES) records.push(paxRecord('path', Buffer.from(name)));
  if (target && target.length > NAME_BYTES) records.push(paxRecord('linkpath', target));
  if (size > LARGEST_SIZE) records.push(paxRecord('size', Buffer.from(String(size))));
  if (!Number.isInteger(mtime)) records.push(paxRecord('mtime', Buffer.from(mtime.toFixed(3))));
  if (records.length === 0) return ustarBlock(header);
  const body = Buffer.concat(records);
  return Buffer.concat([
    ustarBlock({ name: 'PaxHeader', type: 'extension', mode: 0o644, uid: 0, size: body.length }),
    body,
    Buffer.alloc(paddingAfter(body.length)),
    ustarBlock(header),
  ]);
}

function paddingAfter(size: number): number {
  return (TAR_BLOCK_BYTES - (size % TAR_BLOCK_BYTES)) % TAR_BLOCK_BYTES;
}

function ustarBlock({ name, type, mode, uid, size, target, mtime = MODIFIED_SECONDS }: TarHeader): Buffer {
  const block = Buffer.allocUnsafe(TAR_BLOCK_BYTES).fill(0);
  const octal = (value: number, digits: number): string => `${value.toString(8).padStart(digits, '0')}\0`;
  const owner = octal(mode, 7) + octal(uid, 7) + octal(AGENT_ID, 7);
  const content = octal(Math.min(size, LARGEST_SIZE), 11) + octal(Math.floor(mtime), 11);
  block.write(name, 0, NAME_BYTES);
  // The checksum counts its own field as spaces.
  block.write(`${owner}${content}${' '.repeat(8)}${TYPE_FLAGS[type]}`, 100, 'latin1');
  target?.copy(block, 157, 0, NAME_BYTES);
  block.write('ustar\x0000', 257, 'latin1');
  let checksum = 0;
  for (let index = 0; index < TAR_BLOCK_BYTES; index++) checksum += block[index]!;
  block.write(octal(checksum, 6), 148, 'latin1');
  return block;
}

/** A record starts with its own length, digits included. */
function paxRecord(key: string, value: Buffer): Buffer {
  const rest = ` ${key}=\n`.length + value.length;
  const length = rest + String(rest + String(rest).length).length;
  return Buffer.concat([Buffer.from(`${length} ${key}=`), value, Buffer.from('\n')]);
}
