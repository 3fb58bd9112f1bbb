import { AGENT_ID } from '../../protocol/container-layout.js';

const BLOCK_BYTES = 512;
const NAME_BYTES = 100;
const LARGEST_SIZE = 8 ** 11 - 1;
const TYPE_FLAGS = { file: '0', symlink: '2', directory: '5', extension: 'x' };

/** For entries that state no time. Zip files cannot hold one before 1980. */
const MODIFIED_SECONDS = Date.UTC(2020, 0, 1) / 1000;

export const TAR_END_BYTES = 2 * BLOCK_BYTES;

export interface TarHeader {
  name: string;
  type: keyof typeof TYPE_FLAGS;
  mode: number;
  uid: number;
  size: number;
  target?: Buffer;
  mtime?: number;
}

/** A ustar header, after a pax one if a value does not fit. */
export function tarHeader(header: TarHeader): Buffer {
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

export function paddingAfter(size: number): number {
  return (BLOCK_BYTES - (size % BLOCK_BYTES)) % BLOCK_BYTES;
}

function ustarBlock({ name, type, mode, uid, size, target, mtime = MODIFIED_SECONDS }: TarHeader): Buffer {
  const block = Buffer.allocUnsafe(BLOCK_BYTES).fill(0);
  const octal = (value: number, digits: number): string => `${value.toString(8).padStart(digits, '0')}\0`;
  const owner = octal(mode, 7) + octal(uid, 7) + octal(AGENT_ID, 7);
  const content = octal(Math.min(size, LARGEST_SIZE), 11) + octal(Math.floor(mtime), 11);
  block.write(name, 0, NAME_BYTES);
  // The checksum counts its own field as spaces.
  block.write(`${owner}${content}${' '.repeat(8)}${TYPE_FLAGS[type]}`, 100, 'latin1');
  target?.copy(block, 157, 0, NAME_BYTES);
  block.write('ustar\x0000', 257, 'latin1');
  let checksum = 0;
  for (let index = 0; index < BLOCK_BYTES; index++) checksum += block[index]!;
  block.write(octal(checksum, 6), 148, 'latin1');
  return block;
}

/** A record starts with its own length, digits included. */
function paxRecord(key: string, value: Buffer): Buffer {
  const rest = ` ${key}=\n`.length + value.length;
  const length = rest + String(rest + String(rest).length).length;
  return Buffer.concat([Buffer.from(`${length} ${key}=`), value, Buffer.from('\n')]);
}
