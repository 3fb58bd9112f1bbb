// Packs an outside agent's session files for a checkpoint, so that a small change to them is a small change to it.
import { createHash } from 'node:crypto';
import { promisify } from 'node:util';
import { gunzipSync, gzip, gzipSync } from 'node:zlib';
import { type AgentSession, MAX_SESSION_BYTES, type SessionListing } from '../protocol/agent.js';

/** As far as gzip looks back. A smaller block packs worse, and a larger one costs more at each change. */
const BLOCK_BYTES = 32 * 1024;
const EMPTY_GZIP = gzipSync('');

/** Each block of a file is packed by itself, and becomes a line. Together, the lines are still one gzip in base64. */
export class SessionPacker {
  /** The lines of the last session, by the hash of their block. */
  #lines = new Map<string, string>();

  /** `body` holds the files one after the other. */
  async pack(listing: SessionListing, body: Buffer): Promise<AgentSession> {
    const lines = new Map<string, string>();
    let content = '';
    for (const block of blocksOf(listing, body)) {
      const hash = createHash('sha256').update(block).digest('hex');
      const line = this.#lines.get(hash) ?? (await lineOf(block));
      lines.set(hash, line);
      content += line;
    }
    this.#lines = lines;
    return { ...listing, content };
  }
}

/** Damaged content counts as empty. The agent then finds no conversation, and starts a new one. */
export function unpackSession({ content }: AgentSession): Buffer {
  try {
    return gunzipSync(Buffer.from(content, 'base64'), { maxOutputLength: MAX_SESSION_BYTES });
  } catch {
    return Buffer.alloc(0);
  }
}

/** Each file starts a new block, so that one which grows does not move the blocks of the next. */
function* blocksOf({ files }: SessionListing, body: Buffer): Generator<Buffer> {
  let offset = 0;
  for (const [, size] of files) {
    const file = body.subarray(offset, (offset += size));
    for (let start = 0; start < file.length; start += BLOCK_BYTES)
      yield file.subarray(start, start + BLOCK_BYTES);
  }
}

async function lineOf(block: Buffer): Promise<string> {
  let packed: Buffer = await promisify(gzip)(block, { level: 1 });
  // Any other length makes base64 end in `=`, where a decoder stops.
  while (packed.length % 3 !== 0) packed = Buffer.concat([packed, EMPTY_GZIP]);
  return `${packed.toString('base64')}\n`;
}
