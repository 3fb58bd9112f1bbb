import type { FileHandle } from 'node:fs/promises';
import { capLine, MAX_LINE_CHARS } from './cap-text.js';
import { MIB, withReadableFile, type ReadableFile } from './read-bytes.js';
import { decodeText, detectEncoding } from './text-encoding.js';
import { CommandError } from './tool.js';

const MAX_FILE_BYTES = 256 * MIB;
const CHUNK_BYTES = 64 * 1024;

export interface LineRange {
  start?: number;
  end?: number;
  maxChars: number;
}

/** Numbered lines, and where to go on if they do not all fit. */
export function readLines(
  location: ReadableFile,
  { start = 1, end = Infinity, maxChars }: LineRange,
): Promise<string> {
  return withReadableFile(location, MAX_FILE_BYTES, async (file) => {
    let shown = '';
    let number = 0;
    for await (const lines of lineBatches(file, location.path)) {
      for (const line of lines) {
        if (++number < start) continue;
        if (number > end) return shown;
        const numbered = `${number}\t${capLine(line.replace(/\r$/, ''))}\n`;
        if (shown && shown.length + numbered.length > maxChars) {
          return `${shown}[The file goes on: call read_file with start_line ${number}.]\n`;
        }
        shown += numbered;
      }
    }
    if (number === 0) return '[The file is empty.]\n';
    if (shown) return shown;
    throw new CommandError(`${location.path} ends at line ${number}.`, 'BAD_RANGE');
  });
}

/** Memory stays flat, also on a file that is one huge line. */
async function* lineBatches(file: FileHandle, path: string): AsyncGenerator<string[]> {
  let decode: ((chunk: Buffer) => string) | undefined;
  let unfinished = '';
  const chunks = file.createReadStream({ autoClose: false, highWaterMark: CHUNK_BYTES });
  for await (const chunk of chunks as AsyncIterable<Buffer>) {
    decode ??= decoderFor(chunk, path);
    const lines = (unfinished + decode(chunk)).split('\n');
    unfinished = lines.pop()!.slice(0, MAX_LINE_CHARS + 2);
    yield lines;
  }
  if (unfinished) yield [unfinished];
}

function decoderFor(head: Buffer, path: string): (chunk: Buffer) => string {
  const encoding = detectEncoding(head, path);
  if (encoding === 'latin1') return (chunk) => decodeText(chunk, encoding);
  const decoder = new TextDecoder(encoding);
  return (chunk) => decoder.decode(chunk, { stream: true });
}
