// Reading and changing a file for a tool, with every failure in words that the model can act on.
import { constants } from 'node:fs';
import { type FileHandle, mkdir, open, unlink } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf } from '../../protocol/error-details.js';
import { CommandError, fileError } from './errors.js';
import type { ResolvedPath } from './paths.js';
import { adviseOnRefusal, describeOwned } from './refusals.js';
import type { ToolContext } from './tool.js';

export const MIB = 1024 * 1024;
const MAX_WHOLE_FILE_BYTES = 16 * MIB;
const MAX_PARSED_BYTES = MIB;

export type ReadableFile = Pick<ResolvedPath, 'absolute' | 'path'>;
export type Writer = Pick<ToolContext, 'environment' | 'owns'>;

export async function withReadableFile<Result>(
  location: ReadableFile,
  maxBytes: number,
  use: (file: FileHandle) => Promise<Result>,
): Promise<Result> {
  try {
    return await withRegularFile(location, constants.O_RDONLY, (file, size) => {
      if (size <= maxBytes) return use(file);
      throw new CommandError(
        `${location.path} is too large for this tool (${size} bytes; the most is ${maxBytes / MIB} MiB). Use bash.`,
        'TOO_LARGE',
      );
    });
  } catch (error) {
    throw fileError(error, location.path);
  }
}

export function readBytes(location: ReadableFile): Promise<Buffer> {
  return withReadableFile(location, MAX_WHOLE_FILE_BYTES, (file) => file.readFile());
}

/** Opens without blocking, so that a pipe with no other end is an error and not a hang. */
async function withRegularFile<Result>(
  { absolute, path }: ReadableFile,
  flags: number,
  use: (file: FileHandle, size: number) => Promise<Result>,
): Promise<Result> {
  const file = await open(absolute, flags | constants.O_NONBLOCK);
  try {
    const stats = await file.stat();
    if (!stats.isFile()) throw fileError({ code: stats.isDirectory() ? 'EISDIR' : 'ENXIO' }, path);
    return await use(file, stats.size);
  } finally {
    await file.close();
  }
}

/** Writes the file in place, so its mode stays, or deletes it for `null`. Ownership is left to the kernel. */
export async function changeFile(
  location: ResolvedPath,
  content: Buffer | null,
  writer: Writer,
): Promise<void> {
  try {
    if (content === null) return await unlink(location.absolute);
    await mkdir(dirname(location.absolute), { recursive: true });
    await withRegularFile(location, constants.O_WRONLY | constants.O_CREAT, async (file) => {
      await file.writeFile(content);
      await file.truncate(content.length);
    });
  } catch (error) {
    const refused = ['EACCES', 'EPERM', 'EROFS'].includes(codeOf(error) ?? '');
    throw refused ? explainRefusedWrite(location, writer) : fileError(error, location.path);
  }
}

function explainRefusedWrite({ path, owned }: ResolvedPath, { environment, owns }: Writer): CommandError {
  if (owned) {
    const message = `You own ${path}, but its mode or its directory's forbids the change. Try chmod u+w in bash.`;
    return new CommandError(message, 'READ_ONLY', false, { path });
  }
  environment.report({ type: 'write_refused', path });
  const message = `Permission denied: you do not own ${path}. ${adviseOnRefusal(owns, environment)}`;
  return new CommandError(message, 'WRITE_REFUSED', false, { path });
}

/** What to add to the result of a change that worked. */
export function discardNotice({ owned }: ResolvedPath, { environment, owns }: Writer): string {
  if (owned) return '';
  const remedy = environment.mayAsk
    ? ' If it must be kept, call request_access, and then write it again.'
    : '';
  return ` You do not own this path, so the change will be discarded. ${describeOwned(owns)}${remedy}`;
}

/** The content that a write is about to replace. Empty where there is none to compare with. */
export function contentBefore(location: ResolvedPath): Promise<Buffer> {
  return readBytes(location).catch(() => Buffer.alloc(0));
}

/** What to add to the result of a change that may have broken the file's syntax. */
export async function syntaxNotice(
  { path }: ResolvedPath,
  before: Buffer,
  after: Buffer,
  { environment }: Writer,
): Promise<string> {
  if (Math.max(before.length, after.length) > MAX_PARSED_BYTES) return '';
  const errors = await environment.newSyntaxErrors?.(path, before, after);
  return errors
    ? `\nPossible new syntax errors. This check rejects some valid code, so fix only what is wrong:\n${errors}`
    : '';
}
