import type { FileHandle } from 'node:fs/promises';
import * as z from 'zod/mini';
import { MIB, type ReadableFile, withReadableFile } from './contents.js';
import { decodeLossless, detectEncoding } from './encoding.js';
import { CommandError } from './errors.js';
import { locate } from './paths.js';
import { capLine, MAX_LINE_CHARS, MAX_OUTPUT_CHARS, tool } from './tool.js';

const MAX_FILE_BYTES = 256 * MIB;
const CHUNK_BYTES = 64 * 1024;
const ROOM_FOR_FOOTER = 200;
const lineNumber = z.optional(z.int().check(z.minimum(1)));

export const readFileTool = tool({
  name: 'read_file',
  tags: ['read'],
  description:
    'Read a text file. Each line comes after its number and a tab, which are not part of the file. ' +
    'start_line and end_line count from 1 and are both included. A long file says where to go on.',
  input: z.strictObject({ path: z.string(), start_line: lineNumber, end_line: lineNumber }),
  readOnly: true,
  async run({ path, start_line: start = 1, end_line: end = Infinity }, { environment }) {
    if (end < start) throw new CommandError('end_line comes before start_line.', 'BAD_RANGE');
    const maxChars = MAX_OUTPUT_CHARS - ROOM_FOR_FOOTER;
    return readLines(await locate(path, environment), { start, end, maxChars });
  },
});

/** Numbered lines, and where to go on if they do not all fit. */
export function readLines(
  location: ReadableFile,
  { start = 1, end = Infinity, maxChars }: { start?: number; end?: number; maxChars: number },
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
  if (encoding === 'latin1') return (chunk) => decodeLossless(chunk, encoding);
  const decoder = new TextDecoder(encoding);
  return (chunk) => decoder.decode(chunk, { stream: true });
}
