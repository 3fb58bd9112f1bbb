import { isUtf8 } from 'node:buffer';
import { constants } from 'node:fs';
import { type FileHandle, mkdir, open, unlink } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf } from '../../protocol/error-details.js';
import { fileError } from './errors.js';
import type { ResolvedPath } from './paths.js';
import { adviseOnRefusal, describeOwned } from './refusals.js';
import { CommandError, type ToolContext } from './tool.js';

export const MIB = 1024 * 1024;
const MAX_WHOLE_FILE_BYTES = 16 * MIB;

export type ReadableFile = Pick<ResolvedPath, 'absolute' | 'path'>;

/** Every failure is a `CommandError` that says what is wrong with the file. */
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
  { absolute, path }: Pick<ResolvedPath, 'absolute' | 'path'>,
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

type Writer = Pick<ToolContext, 'environment' | 'owns'>;

/** Writes the file in place, so its mode stays, or deletes it for `null`. The kernel decides; this only explains. */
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
  const message = `Permission denied: you do not own ${path}. ${adviseOnRefusal(owns)}`;
  return new CommandError(message, 'WRITE_REFUSED', false, { path });
}

/** What to add to the result of a change that worked. */
export function discardNotice({ owned }: ResolvedPath, { owns }: Writer): string {
  return owned ? '' : ` You do not own this path, so the change will be discarded. ${describeOwned(owns)}`;
}

const MAX_PARSED_BYTES = MIB;

/** The content that a write is about to replace. Empty where there is none to compare with. */
export function contentBefore(location: ResolvedPath): Promise<Buffer> {
  return withReadableFile(location, MAX_PARSED_BYTES, (file) => file.readFile()).catch(() => Buffer.alloc(0));
}

/** What to add to the result of a change that may have broken the file's syntax. */
export async function syntaxNotice(
  { path }: ResolvedPath,
  before: Buffer,
  after: Buffer,
  { environment }: ToolContext,
): Promise<string> {
  if (Math.max(before.length, after.length) > MAX_PARSED_BYTES) return '';
  const errors = await environment.newSyntaxErrors?.(path, before, after);
  return errors
    ? `\nPossible new syntax errors. This check rejects some valid code, so fix only what is wrong:\n${errors}`
    : '';
}

type TextEncoding = 'utf-8' | 'utf-16le' | 'utf-16be' | 'latin1';

/** One well-formed multi-byte UTF-8 character, in bytes read as Latin-1. */
const MULTI_BYTE =
  /[\xc2-\xdf][\x80-\xbf]|(?:\xe0[\xa0-\xbf]|\xed[\x80-\x9f]|[\xe1-\xec\xee\xef][\x80-\xbf])[\x80-\xbf]|(?:\xf0[\x90-\xbf]|\xf4[\x80-\x8f]|[\xf1-\xf3][\x80-\xbf])[\x80-\xbf]{2}/;
const STRAY_BYTE_BASE = 0xdc00;

/** Judges a file by its first bytes, or all of them. Any other 8-bit encoding passes as Latin-1, byte for byte. */
export function detectEncoding(bytes: Buffer, path: string): TextEncoding {
  if (bytes.length % 2 === 0) {
    if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le';
    if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be';
  }
  if (bytes.subarray(0, 8192).includes(0)) {
    throw new CommandError(`${path} is a binary file. Use bash to work with it.`, 'BINARY', false, { path });
  }
  return isUtf8(bytes) || MULTI_BYTE.test(bytes.toString('latin1')) ? 'utf-8' : 'latin1';
}

/** Loses nothing: a BOM stays, and a stray byte in UTF-8 becomes a lone surrogate that `encodeText` turns back. */
export function decodeLossless(bytes: Buffer, encoding: TextEncoding): string {
  if (encoding === 'utf-16be') return Buffer.from(bytes).swap16().toString('utf16le');
  if (encoding !== 'utf-8' || isUtf8(bytes)) return bytes.toString(encoding);
  return bytes
    .toString('latin1')
    .replace(new RegExp(`${MULTI_BYTE.source}|[\\x80-\\xff]`, 'g'), (run) =>
      run.length > 1
        ? Buffer.from(run, 'latin1').toString()
        : String.fromCharCode(STRAY_BYTE_BASE + run.charCodeAt(0)),
    );
}

export function encodeLossless(text: string, encoding: TextEncoding): Buffer {
  if (encoding === 'utf-16be') return Buffer.from(text, 'utf16le').swap16();
  if (encoding === 'utf-8') {
    const parts = text.split(/([\udc80-\udcff])/u);
    return Buffer.concat(
      parts.map((part, index) =>
        index % 2 ? Buffer.of(part.charCodeAt(0) - STRAY_BYTE_BASE) : Buffer.from(part),
      ),
    );
  }
  const unfit = encoding === 'latin1' && /[\u0100-\u{10ffff}]/u.exec(text);
  if (unfit) {
    throw new CommandError(
      `The file has an 8-bit encoding that cannot hold "${unfit[0]}". Use an escape sequence or plain ASCII.`,
      'ENCODING',
    );
  }
  return Buffer.from(text, encoding);
}
