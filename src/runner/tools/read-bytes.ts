import { constants } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { fileError } from './file-error.js';
import type { Location } from './locate.js';
import { CommandError } from './tool.js';
import { withRegularFile } from './with-regular-file.js';

export const MIB = 1024 * 1024;
const MAX_WHOLE_FILE_BYTES = 16 * MIB;

export type ReadableFile = Pick<Location, 'absolute' | 'path'>;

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
