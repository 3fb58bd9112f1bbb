import { lstat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf } from '../../protocol/error-details.js';
import { someOf } from '../../protocol/wording.js';
import { applyEdit } from '../tools/apply-edit.js';
import { changeFile } from '../tools/change-file.js';
import { fileError } from '../tools/file-error.js';
import { locate, type Location } from '../tools/locate.js';
import { readBytes } from '../tools/read-bytes.js';
import { CommandError } from '../tools/tool.js';
import type { Assignment } from './steering.js';
import type { Operation } from './parse-artifact-block.js';

interface Change {
  location: Location;
  existed: boolean;
  /** `null` deletes. */
  content: Buffer | null;
}

/** Works out every file's final content first, so that one bad operation leaves the workspace as it was. */
export async function applyOperations(
  operations: Operation[],
  { task, environment }: Assignment,
): Promise<void> {
  const changes = new Map<string, Change>();
  for (const operation of operations) {
    const location = await locate(operation.path, environment, { keepLink: operation.type === 'delete' });
    const { path } = location;
    if (!location.owned) {
      environment.report({ type: 'write_refused', path });
      const message = `The stream does not own ${path}. It owns: ${someOf(task.owns, 50) || 'nothing'}.`;
      throw new CommandError(message, 'WRITE_REFUSED', false, { path });
    }
    const existed = await checkExisting(location, operation);
    changes.set(path, {
      location,
      existed,
      content: await contentAfter(operation, location, changes.get(path)),
    });
  }
  for (const path of changes.keys()) {
    for (let folder = dirname(path); folder !== '.'; folder = dirname(folder)) {
      if (changes.get(folder)?.content) throw fileError({ code: 'ENOTDIR' }, path);
    }
  }
  for (const { location, existed, content } of changes.values()) {
    if (content || existed) await changeFile(location, content, { environment, owns: task.owns });
  }
}

/** False if nothing is there. Throws if what is there cannot take the operation. */
async function checkExisting({ absolute, path }: Location, { type }: Operation): Promise<boolean> {
  const stats = await lstat(absolute).catch((error: unknown) => {
    if (codeOf(error) !== 'ENOENT') throw fileError(error, path);
  });
  if (!stats) return false;
  if (stats.isDirectory()) throw fileError({ code: 'EISDIR' }, path);
  // A link that is left after `locate` dangles, and writing through it would create a file that nobody checked.
  if (!stats.isFile() && type !== 'delete') {
    throw new CommandError(`${path} is not a regular file.`, 'SPECIAL_FILE', false, { path });
  }
  return true;
}

async function contentAfter(
  operation: Operation,
  location: Location,
  earlier?: Change,
): Promise<Buffer | null> {
  if (operation.type === 'delete') return null;
  if (operation.type === 'create') return Buffer.from(operation.content);
  const before = earlier ? earlier.content : await readBytes(location);
  if (before === null) throw fileError({ code: 'ENOENT' }, location.path);
  return operation.edits.reduce((bytes, edit) => applyEdit(bytes, edit, location.path).bytes, before);
}
