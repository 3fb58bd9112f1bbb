// Renders an artifact as a git patch, without needing git.
import { createHash } from 'node:crypto';
import { promisify } from 'node:util';
import { deflate } from 'node:zlib';
import { type Artifact, type Change, type FileEntry, sameEntry } from '../protocol/file-entry.js';
import { type BlobSource, chunksOf, readBlob } from './blob-store.js';

const MAX_FILE_BYTES = 16 * 1024 * 1024;
const MAX_PATCH_BYTES = 128 * 1024 * 1024;
/** The time allowed, for the whole artifact, to search for the shortest diffs. */
const SEARCH_MS = 10_000;
const GIT_MODES = { file: '100644', executable: '100755', symlink: '120000' } as const;

const CONTEXT_LINES = 3;
const MAX_EDITS = 4000;
const MAX_LINES = 500_000;
const SEARCH_MS_PER_FILE = 1000;
const NEWLINE = 10;

const BASE85_DIGITS = '0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~';
const BYTES_PER_LINE = 52;
const CHARACTERS_PER_LINE = 67;

interface TextHunks {
  /** One character per byte, so that any encoding survives. */
  text: string;
  added: number;
  removed: number;
}

/**
 * A patch for `git apply` and `git apply -R`. A file over 16 MiB, and all after the patch's first 128 MiB,
 * gets only a "Binary files differ" line, which git refuses to apply.
 */
export async function renderPatch(artifact: Artifact, source: BlobSource): Promise<Buffer> {
  const deadline = Date.now() + SEARCH_MS;
  const parts: Buffer[] = [];
  let size = 0;
  for (const change of artifact.flatMap(asGitSeesIt)) {
    let text = await headerOf(change, source);
    if (changesContent(change)) {
      const contents = size < MAX_PATCH_BYTES ? await contentsOf(change, source) : undefined;
      text += await bodyOf(change, contents, deadline);
    }
    parts.push(Buffer.from(text, 'latin1'));
    size += text.length;
  }
  return Buffer.concat(parts);
}

/** Binary and very large files are `uncounted`, as in `git diff --numstat`. */
export async function countChangedLines(
  artifact: Artifact,
  source: BlobSource,
): Promise<{ added: number; removed: number; uncounted: string[] }> {
  const deadline = Date.now() + SEARCH_MS;
  const total = { added: 0, removed: 0, uncounted: [] as string[] };
  for (const change of artifact.flatMap(asGitSeesIt).filter(changesContent)) {
    const contents = await contentsOf(change, source);
    if (!contents?.every(isText)) {
      total.uncounted.push(change.path);
      continue;
    }
    const { added, removed } = await textHunks(...contents, deadline);
    total.added += added;
    total.removed += removed;
  }
  return total;
}

/** Git cannot turn a file into a link or back: it deletes one and creates the other. */
function asGitSeesIt(change: Change): Change[] {
  const { before, after } = change;
  if (sameEntry(before, after)) return [];
  if (!before || !after || (before.type === 'symlink') === (after.type === 'symlink')) return [change];
  return [
    { ...change, after: null },
    { ...change, before: null },
  ];
}

function changesContent({ before, after }: Change): boolean {
  return before?.hash !== after?.hash && (before?.size ?? 0) + (after?.size ?? 0) > 0;
}

async function contentsOf(
  { before, after }: Change,
  source: BlobSource,
): Promise<[Buffer, Buffer] | undefined> {
  if (Math.max(before?.size ?? 0, after?.size ?? 0) > MAX_FILE_BYTES) return undefined;
  const read = async (entry: FileEntry | null) => (entry ? readBlob(source, entry) : Buffer.alloc(0));
  return [await read(before), await read(after)];
}

async function headerOf({ path, before, after }: Change, source: BlobSource): Promise<string> {
  const [oldMode, newMode] = [before && GIT_MODES[before.type], after && GIT_MODES[after.type]];
  let header = `diff --git ${quoteForGit(`a/${path}`)} ${quoteForGit(`b/${path}`)}\n`;
  if (!oldMode) header += `new file mode ${newMode}\n`;
  else if (!newMode) header += `deleted file mode ${oldMode}\n`;
  else if (oldMode !== newMode) header += `old mode ${oldMode}\nnew mode ${newMode}\n`;
  if (before?.hash === after?.hash) return header;
  const ids = `${await objectId(before, source)}..${await objectId(after, source)}`;
  return `${header}index ${ids}${oldMode === newMode ? ` ${oldMode}` : ''}\n`;
}

async function bodyOf(
  { path, before, after }: Change,
  contents: [Buffer, Buffer] | undefined,
  deadline: number,
): Promise<string> {
  const oldName = before ? quoteForGit(`a/${path}`) : '/dev/null';
  const newName = after ? quoteForGit(`b/${path}`) : '/dev/null';
  if (!contents) return `Binary files ${oldName} and ${newName} differ\n`;
  if (!contents.every(isText))
    return `GIT binary patch\n${await binaryHunk(contents[1])}${await binaryHunk(contents[0])}`;
  return `--- ${oldName}\n+++ ${newName}\n${(await textHunks(...contents, deadline)).text}`;
}

async function objectId(entry: FileEntry | null, source: BlobSource): Promise<string> {
  if (!entry) return '0'.repeat(40);
  const hasher = createHash('sha1').update(`blob ${entry.size}\0`);
  for await (const chunk of chunksOf(source.open(entry))) hasher.update(chunk);
  return hasher.digest('hex');
}

function quoteForGit(name: string): string {
  if (!/[^!-~]|["\\]/.test(name)) return name;
  const escaped = Buffer.from(name)
    .toString('latin1')
    .replace(/["\\]/g, '\\$&')
    .replace(/[^ -~]/g, (byte) => `\\${byte.charCodeAt(0).toString(8).padStart(3, '0')}`);
  return `"${escaped}"`;
}

/** Whether the content is worth showing line by line. */
function isText(content: Buffer): boolean {
  return !content.includes(0) && (content.length <= MAX_LINES || countLines(content) <= MAX_LINES);
}

/** Past the deadline, or with too many edits, one hunk replaces the whole file, which is longer but still correct. */
async function textHunks(before: Buffer, after: Buffer, deadline: number): Promise<TextHunks> {
  const [oldText, newText] = [before.toString('latin1'), after.toString('latin1')];
  const timeout = Math.min(SEARCH_MS_PER_FILE, deadline - Date.now());
  if (oldText !== '' && newText !== '' && timeout > 0) {
    const { structuredPatch } = await import('diff');
    const options = { context: CONTEXT_LINES, maxEditLength: MAX_EDITS, timeout };
    const hunks = structuredPatch('', '', oldText, newText, undefined, undefined, options)?.hunks;
    if (hunks) {
      const lines = hunks.flatMap((hunk) => [
        `@@ -${hunk.oldStart},${hunk.oldLines} +${hunk.newStart},${hunk.newLines} @@`,
        ...hunk.lines,
      ]);
      const count = (sign: string): number => lines.filter((line) => line.startsWith(sign)).length;
      return { text: `${lines.join('\n')}\n`, added: count('+'), removed: count('-') };
    }
  }
  const [removed, added] = [countLines(before), countLines(after)];
  const header = `@@ -${Math.min(removed, 1)},${removed} +${Math.min(added, 1)},${added} @@\n`;
  return { text: header + signed('-', oldText) + signed('+', newText), added, removed };
}

function countLines(content: Buffer): number {
  let lines = content.length > 0 && content.at(-1) !== NEWLINE ? 1 : 0;
  for (let at = content.indexOf(NEWLINE); at !== -1; at = content.indexOf(NEWLINE, at + 1)) lines++;
  return lines;
}

function signed(sign: string, text: string): string {
  if (text === '') return '';
  const lines = sign + text.replace(/\n(?!$)/g, `\n${sign}`);
  return text.endsWith('\n') ? lines : `${lines}\n\\ No newline at end of file\n`;
}

/** Git's `literal` hunk: the content deflated, in base 85, on lines that start with their length as a letter. */
export async function binaryHunk(content: Buffer): Promise<string> {
  const packed = await promisify(deflate)(content);
  const padded = Buffer.concat([packed, Buffer.alloc(3)]);
  const lines = Buffer.alloc(Math.ceil(packed.length / BYTES_PER_LINE) * CHARACTERS_PER_LINE);
  let at = 0;
  for (let start = 0; start < packed.length; start += BYTES_PER_LINE) {
    const length = Math.min(BYTES_PER_LINE, packed.length - start);
    lines[at++] = BASE85_DIGITS.charCodeAt(BASE85_DIGITS.indexOf('A') + length - 1);
    for (let offset = 0; offset < length; offset += 4, at += 5) {
      let group = padded.readUInt32BE(start + offset);
      for (let digit = 4; digit >= 0; digit--, group = Math.floor(group / 85))
        lines[at + digit] = BASE85_DIGITS.charCodeAt(group % 85);
    }
    at += lines.write('\n', at);
  }
  return `literal ${content.length}\n${lines.toString('latin1', 0, at)}\n`;
}
