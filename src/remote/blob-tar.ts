/** The tars in which contents travel: plain files, each named by its hash. */
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { extract } from 'tar-stream';
import { StreamError } from '../core/errors.js';
import { pacer } from '../core/pacing.js';
import { type Blob, type BlobSink, type BlobSource, chunksOf } from '../workspace/blob-store.js';

/** A tar travels in chunks of about this size, and a file of up to this size is taken in whole. */
export const CHUNK_BYTES = 64 * 1024;

const BLOCK_BYTES = 512;
const ZEROS = Buffer.alloc(2 * BLOCK_BYTES);
/** Where a ustar header has its fields. */
const AT = { mode: 100, size: 124, checksum: 148, type: 156, magic: 257 };
const MAX_OCTAL_SIZE = 8 ** 11 - 1;

/** What the blobs take in a tar: each has a header, and is padded to whole blocks. */
export function tarBytesOf(blobs: Blob[]): number {
  return blobs.reduce((sum, { size }) => sum + BLOCK_BYTES + size + paddingOf(size), 0);
}

/**
 * The stream fails if a content differs from its stated size. It does without the tar library, whose stream for each
 * entry takes longer than reading a small file, and it joins small pieces, each of which would cost a write.
 */
export function packBlobs(blobs: Blob[], source: BlobSource): Readable {
  async function* chunks(): AsyncGenerator<Buffer> {
    const pace = pacer();
    const pieces: Buffer[] = [];
    let waiting = 0;
    for (const { hash, size } of blobs) {
      pieces.push(headerOf(hash, size));
      waiting += BLOCK_BYTES;
      let left = size;
      for await (const piece of chunksOf(source.open({ type: 'file', hash, size }))) {
        if ((left -= piece.length) < 0) break;
        pieces.push(piece);
        if ((waiting += piece.length) < CHUNK_BYTES) continue;
        yield Buffer.concat(pieces.splice(0));
        waiting = 0;
        await pace();
      }
      if (left !== 0) throw new StreamError('artifact', 'A file has another size than its entry says.');
      pieces.push(ZEROS.subarray(0, paddingOf(size)));
    }
    yield Buffer.concat([...pieces, ZEROS]);
  }
  return streamOf(chunks());
}

function headerOf(name: string, size: number): Buffer {
  const header = Buffer.allocUnsafe(BLOCK_BYTES).fill(0);
  header.write(name);
  header.write('0000644', AT.mode);
  header.write('0', AT.type);
  header.write('ustar\u000000', AT.magic);
  if (size <= MAX_OCTAL_SIZE) header.write(size.toString(8).padStart(11, '0'), AT.size);
  else {
    // The top bit marks a binary number.
    header[AT.size] = 0x80;
    header.writeBigUInt64BE(BigInt(size), AT.size + 4);
  }
  // The checksum's own field counts as spaces.
  header.fill(' ', AT.checksum, AT.type);
  let sum = 0;
  for (let index = 0; index < BLOCK_BYTES; index++) sum += header[index]!;
  header.write(`${sum.toString(8).padStart(6, '0')}\0`, AT.checksum);
  return header;
}

function paddingOf(size: number): number {
  return (BLOCK_BYTES - (size % BLOCK_BYTES)) % BLOCK_BYTES;
}

export function streamOf(chunks: AsyncIterable<Buffer>): Readable {
  return Readable.from(chunks, { objectMode: false });
}

/** `admit` throws to refuse an entry. Content is stored under its real hash, whatever the entry is called. */
export async function unpackBlobs(
  tar: AsyncIterable<Buffer>,
  blobs: BlobSink,
  admit: (blob: Blob) => void,
): Promise<void> {
  const entries = extract();
  const pace = pacer();
  const store = async (): Promise<void> => {
    for await (const entry of entries) {
      const { name: hash, size = 0 } = entry.header;
      admit({ hash, size });
      const content = entry as AsyncIterable<Buffer>;
      const stored = await blobs.add(size > CHUNK_BYTES ? content : await wholeOf(content, size));
      if (stored.hash !== hash)
        throw new StreamError('artifact', 'A file arrived with other content than its hash promised.');
      await pace();
    }
  };
  const storing = store();
  // If storing fails, the pipeline fails too. The error from storing is the real cause, so it is the one reported.
  await Promise.all([
    storing,
    pipeline(streamOf(tar), entries).catch((error: unknown) => storing.then(() => Promise.reject(error))),
  ]);
}

/** It copies each chunk, since a list of them would take far more memory when they come a byte at a time. */
async function wholeOf(content: AsyncIterable<Buffer>, size: number): Promise<Buffer> {
  const whole = Buffer.allocUnsafe(size);
  let bytes = 0;
  for await (const chunk of content) bytes += chunk.copy(whole, bytes);
  return whole.subarray(0, bytes);
}
