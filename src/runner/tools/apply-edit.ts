import { nearestMatch } from './nearest-match.js';
import { decodeText, detectEncoding, encodeText } from './text-encoding.js';
import { CommandError } from './tool.js';

export interface Edit {
  search: string;
  replace: string;
  all?: boolean;
}

/** LF and CRLF match each other, and new lines end like those they join. No byte outside a match changes. */
export function applyEdit(original: Buffer, edit: Edit, path: string): { bytes: Buffer; count: number } {
  const encoding = detectEncoding(original, path);
  const text = decodeText(original, encoding);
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
  return { bytes: encodeText(edited + text.slice(copiedTo), encoding), count: starts.length };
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
