import { distance } from 'fastest-levenshtein';
import * as z from 'zod/mini';
import { count } from '../../protocol/wording.js';
import { changeFile, discardNotice, readBytes, syntaxNotice } from './contents.js';
import { decodeLossless, detectEncoding, encodeLossless } from './encoding.js';
import { CommandError } from './errors.js';
import { locate } from './paths.js';
import { capLine, tool } from './tool.js';

// These bound the search for the nearest match, which is shown when the text to replace is not found.
const MAX_LINES_SHOWN = 40;
const MAX_LINES_COMPARED = 8;
const MAX_CHARS_COMPARED = 160;
const MAX_LINES_SEARCHED = 50_000;
const MIN_SIMILARITY = 0.4;

export interface Edit {
  search: string;
  replace: string;
  all?: boolean;
}

export const editFileTool = tool({
  name: 'edit_file',
  tags: ['write'],
  description:
    'Replace old_string with new_string in a file. old_string must match exactly, indentation included, ' +
    "and only once unless replace_all is true. The file's line endings and encoding are kept.",
  input: z.strictObject({
    path: z.string(),
    old_string: z.string(),
    new_string: z.string(),
    replace_all: z.optional(z.boolean()),
  }),
  async run({ path, old_string: search, new_string: replace, replace_all: all }, context) {
    const location = await locate(path, context.environment);
    const before = await readBytes(location);
    const { bytes, count: places } = applyEdit(before, { search, replace, all }, location.path);
    await changeFile(location, bytes, context);
    const syntax = await syntaxNotice(location, before, bytes, context);
    return `Edited ${location.path} in ${count(places, 'place')}.${discardNotice(location, context)}${syntax}`;
  },
});

/** LF and CRLF match each other, and new lines end like those they join. No byte outside a match changes. */
export function applyEdit(original: Buffer, edit: Edit, path: string): { bytes: Buffer; count: number } {
  const encoding = detectEncoding(original, path);
  const text = decodeLossless(original, encoding);
  const search = withLineFeeds(edit.search);
  const replace = withLineFeeds(edit.replace);
  const starts = findMatches(withLineFeeds(text), search, edit.all ?? false, path);

  const offsetInText = offsetMapper(text);
  const lastBreak = text.lastIndexOf('\n');
  let nextBreak = -1;
  let edited = '';
  let copiedTo = 0;
  for (const start of starts) {
    const from = offsetInText(start);
    if (nextBreak < from) nextBreak = from > lastBreak ? lastBreak : text.indexOf('\n', from);
    edited += text.slice(copiedTo, from);
    edited += text[nextBreak - 1] === '\r' ? replace.replaceAll('\n', '\r\n') : replace;
    copiedTo = offsetInText(start + search.length);
  }
  return { bytes: encodeLossless(edited + text.slice(copiedTo), encoding), count: starts.length };
}

function withLineFeeds(text: string): string {
  return text.replaceAll('\r\n', '\n');
}

/** Turns rising offsets in `withLineFeeds(text)` into offsets in `text`. */
function offsetMapper(text: string): (offset: number) => number {
  let position = 0;
  let reached = 0;
  return (offset) => {
    for (; reached < offset; reached++) position += text.startsWith('\r\n', position) ? 2 : 1;
    return position;
  };
}

function findMatches(text: string, search: string, all: boolean, path: string): number[] {
  if (search === '') {
    throw new CommandError('The text to replace is empty. Use write_file for a whole file.', 'BAD_EDIT');
  }
  const starts: number[] = [];
  // Matches that overlap also make a single edit ambiguous.
  const step = all ? search.length : 1;
  for (let at = text.indexOf(search); at !== -1; at = text.indexOf(search, at + step)) starts.push(at);
  if (starts.length === 0) {
    const nearest = nearestMatch(text, search);
    const hint = nearest ? `The nearest match is:\n${nearest}` : 'Nothing is like it. Read the file again.';
    throw new CommandError(`The text to replace is not in ${path}. ${hint}`, 'NO_MATCH');
  }
  if (starts.length > 1 && !all) {
    const lines = starts.slice(0, 10).map((start) => text.slice(0, start).split('\n').length);
    throw new CommandError(
      `The text to replace is in ${path} ${starts.length} times, first at lines ${lines.join(', ')}. ` +
        'Add the lines around it to make it unique, or set replace_all.',
      'AMBIGUOUS',
    );
  }
  return starts;
}

/** The numbered lines of `text` that are most like `search`, indentation aside. */
function nearestMatch(text: string, search: string): string | undefined {
  const lines = text.split('\n', MAX_LINES_SEARCHED);
  const candidates = lines.map(comparablePart);
  const wanted = search.trim().split('\n');
  const compared = wanted.slice(0, MAX_LINES_COMPARED).map(comparablePart);
  let best: number | undefined;
  let bestScore = MIN_SIMILARITY * compared.join('').length;
  for (let start = 0; start < lines.length; start++) {
    const score = compared.reduce(
      (sum, line, offset) => sum + line.length * similarity(line, candidates[start + offset] ?? ''),
      0,
    );
    if (score > bestScore) [best, bestScore] = [start, score];
  }
  if (best === undefined) return undefined;
  return lines
    .slice(best, best + Math.min(wanted.length, MAX_LINES_SHOWN))
    .map((line, offset) => `${best + offset + 1}\t${capLine(line)}`)
    .join('\n');
}

function comparablePart(line: string): string {
  return line.trim().slice(0, MAX_CHARS_COMPARED);
}

function similarity(a: string, b: string): number {
  return 1 - distance(a, b) / Math.max(a.length, b.length, 1);
}
