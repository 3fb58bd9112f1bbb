import * as z from 'zod/mini';
import { MAX_OUTPUT_CHARS } from './cap-text.js';
import { locate } from './locate.js';
import { readLines } from './read-lines.js';
import { CommandError, tool } from './tool.js';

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
