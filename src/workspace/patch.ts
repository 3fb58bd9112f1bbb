import { createHash } from 'node:crypto';
import { type FileEntry, sameEntry } from '../protocol/file-entry.js';
import { binaryHunk } from './binary-hunk.js';
import { type BlobSource, chunksOf, readBlob } from './blob-store.js';
import { isText, textHunks } from './text-hunks.js';
import type { Artifact, Change } from './tree.js';

const MAX_FILE_BYTES = 16 * 1024 * 1024;
const MAX_PATCH_BYTES = 128 * 1024 * 1024;
/** For the whole artifact, to search for the shortest diffs. */
const SEARCH_MS = 10_000;
export const GIT_MODES = { file: '100644', executable: '100755', symlink: '120000' } as const;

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
  let header = `diff --git ${quoted(`a/${path}`)} ${quoted(`b/${path}`)}\n`;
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
  const oldName = before ? quoted(`a/${path}`) : '/dev/null';
  const newName = after ? quoted(`b/${path}`) : '/dev/null';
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

function quoted(name: string): string {
  if (!/[^!-~]|["\\]/.test(name)) return name;
  const escaped = Buffer.from(name)
    .toString('latin1')
    .replace(/["\\]/g, '\\$&')
    .replace(/[^ -~]/g, (byte) => `\\${byte.charCodeAt(0).toString(8).padStart(3, '0')}`);
  return `"${escaped}"`;
}
