/** A frame is two big-endian 32-bit lengths, then a JSON header and a binary body of those lengths. */
import { jsonExcess } from './json-structure.js';

const PREFIX_BYTES = 8;
export const MAX_FRAME_BYTES = 32 * 1024 * 1024;
const MAX_HEADER_VALUES = 2_000_000;
const NO_BYTES: Buffer = Buffer.alloc(0);

export interface Frame {
  header: unknown;
  body: Buffer;
}

export class ProtocolError extends Error {
  override readonly name = 'ProtocolError';
}

export function encodeFrame(header: unknown, body: Buffer = NO_BYTES): Buffer {
  const json = Buffer.from(JSON.stringify(header));
  checkSize(json.length + body.length);
  const prefix = Buffer.allocUnsafe(PREFIX_BYTES);
  prefix.writeUInt32BE(json.length, 0);
  prefix.writeUInt32BE(body.length, 4);
  return Buffer.concat([prefix, json, body]);
}

function checkSize(bytes: number): void {
  if (bytes > MAX_FRAME_BYTES) {
    throw new ProtocolError(`a frame of ${bytes} bytes is over the limit of ${MAX_FRAME_BYTES}`);
  }
}

export class FrameDecoder {
  /** An unfinished frame, copied into one buffer because a list of one-byte chunks would take a hundred times its size. */
  #partial = NO_BYTES;
  #filled = 0;

  /** Yields the frames that `chunk` completes. Throws `ProtocolError` on bytes that are not a frame. */
  *push(chunk: Buffer): Generator<Frame> {
    for (let rest = chunk; rest.length > 0;) {
      if (this.#filled === 0) {
        const length = lengthOf(rest);
        if (length <= rest.length) {
          yield decode(rest.subarray(0, length));
          rest = rest.subarray(length);
          continue;
        }
        this.#partial = Buffer.allocUnsafe(length);
      }
      const copied = rest.copy(this.#partial, this.#filled);
      this.#filled += copied;
      if (this.#filled < this.#partial.length) return;
      rest = rest.subarray(copied);
      const bytes = this.#partial;
      const length = lengthOf(bytes);
      if (length > bytes.length) {
        this.#partial = Buffer.allocUnsafe(length);
        bytes.copy(this.#partial);
      } else {
        this.#partial = NO_BYTES;
        this.#filled = 0;
        yield decode(bytes);
      }
    }
  }
}

/** How many bytes the frame that starts here needs, as far as can be told. */
function lengthOf(bytes: Buffer): number {
  if (bytes.length < PREFIX_BYTES) return PREFIX_BYTES;
  const size = bytes.readUInt32BE(0) + bytes.readUInt32BE(4);
  checkSize(size);
  return PREFIX_BYTES + size;
}

function decode(frame: Buffer): Frame {
  const headerEnd = PREFIX_BYTES + frame.readUInt32BE(0);
  const json = frame.toString('utf8', PREFIX_BYTES, headerEnd);
  const excess = jsonExcess(json, MAX_HEADER_VALUES);
  if (excess) throw new ProtocolError(`a frame header ${excess}`);
  try {
    return { header: JSON.parse(json), body: frame.subarray(headerEnd) };
  } catch {
    throw new ProtocolError('a frame header is not JSON');
  }
}
