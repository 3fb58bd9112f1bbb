// The diffs, logs and transcripts that a report shows, each cut to the room that it gets.
import { closeSync, existsSync, openSync, readSync, realpathSync, statSync } from 'node:fs';
import { resolve, sep } from 'node:path';
import type { Message } from '../protocol/model.js';
import { headAndTail } from '../protocol/wording.js';
import type { Document, Passage } from './report.js';

const PASSAGE_CHARACTERS = 4000;
/** A transcript's lines are shortened after they are parsed, so more is read than is shown. */
const TRANSCRIPT_READ_FACTOR = 8;
/** Each passage counts this many characters for its markup, so that the number of empty passages is bounded too. */
const PASSAGE_OVERHEAD = 80;

/** Nothing for a missing file, or for one outside `folder`, since the path may come from an untrusted record. */
export function fileInside(folder: string, path: string): string | undefined {
  if (!existsSync(folder) || !existsSync(resolve(folder, path))) return undefined;
  const file = realpathSync(resolve(folder, path));
  return file.startsWith(realpathSync(folder) + sep) && statSync(file).isFile() ? file : undefined;
}

export function fileDocument(
  title: string,
  kind: Document['kind'],
  folder: string,
  path: string,
): Document[] {
  const file = fileInside(folder, path);
  if (!file) return [];
  const read = (characters: number): Passage[] =>
    kind === 'transcript'
      ? readTranscript(file, characters)
      : [{ text: readEnds(file, characters).join('\n') }];
  return [{ title, kind, read }];
}

export function textDocument(title: string, kind: Document['kind'], text: string | undefined): Document[] {
  return text ? [{ title, kind, read: (characters) => [{ text: headAndTail(text, characters) }] }] : [];
}

export function passagesOf(message: Message): Passage[] {
  const passage = (label: string, text: string, isError?: boolean): Passage[] =>
    text ? [{ label, text: headAndTail(text, PASSAGE_CHARACTERS), isError }] : [];
  if (message.role === 'user') return passage('Prompt', message.text);
  if (message.role === 'tool')
    return message.results.flatMap(({ output, isError }) =>
      passage(isError ? 'Error' : 'Result', output, isError),
    );
  return [
    ...passage('Agent', message.text),
    ...message.toolCalls.flatMap(({ name, input }) =>
      passage(`Tool: ${name.slice(0, 64)}`, describeInput(input)),
    ),
  ];
}

/** Keeps the first and the last passages. */
export function fitPassages(passages: Passage[], characters: number): Passage[] {
  const half = Math.floor(characters / 2);
  const take = (from: Passage[]): Passage[] => {
    let used = 0;
    return from.filter(({ text }, index) => (used += text.length + PASSAGE_OVERHEAD) <= half || index === 0);
  };
  const shortened = passages.map((each) => ({ ...each, text: headAndTail(each.text, half) }));
  const head = take(shortened);
  const tail = take(shortened.slice(head.length).reverse()).reverse();
  const isCut = head.length + tail.length < passages.length;
  return [...head, ...(isCut ? [{ text: '[The middle of the transcript is left out.]' }] : []), ...tail];
}

function describeInput(input: unknown): string {
  const fields = Object.entries(typeof input === 'object' && input !== null ? input : { input });
  const lines = fields.map(([name, value]) => {
    const text = typeof value === 'string' ? value : String(JSON.stringify(value));
    return `${name}:${text.includes('\n') ? '\n' : ' '}${text}`;
  });
  return lines.join('\n') || '(no input)';
}

function readTranscript(file: string, characters: number): Passage[] {
  const [head, gap, tail = ''] = readEnds(file, characters * TRANSCRIPT_READ_FACTOR);
  const parse = (text: string): Passage[] => text.split('\n').flatMap(passagesOfLine);
  return fitPassages([...parse(head), ...(gap ? [{ text: gap }] : []), ...parse(tail)], characters);
}

function passagesOfLine(line: string): Passage[] {
  try {
    const entry = JSON.parse(line) as { message: Message; reply?: { message: Message } };
    return passagesOf(entry.reply?.message ?? entry.message);
  } catch {
    return [];
  }
}

/** The whole file if it fits. Otherwise its two ends, and between them a note of what is left out. */
function readEnds(file: string, bytes: number): [whole: string] | [head: string, gap: string, tail: string] {
  const { size } = statSync(file);
  const descriptor = openSync(file, 'r');
  const part = (position: number, length: number): string => {
    const buffer = Buffer.alloc(length);
    return buffer.toString('utf8', 0, readSync(descriptor, buffer, 0, length, position));
  };
  try {
    if (size <= bytes) return [part(0, size)];
    const half = Math.floor(bytes / 2);
    return [part(0, half), `[${size - 2 * half} bytes are left out.]`, part(size - half, half)];
  } finally {
    closeSync(descriptor);
  }
}
