import { LIMITS } from '../limits.js';
import type { FileEntry } from '../protocol/file-entry.js';
import { isReservedPath } from '../protocol/ownership.js';
import { someLines } from '../protocol/wording.js';
import { printableLine } from '../terminal-text.js';
import { isHash } from './blob-store.js';
import type { Change } from './tree.js';

const NAME_BYTES = 255;
const MAX_DEPTH = 128;
const PROBLEMS_LISTED = 20;
const PATH_CHARACTERS_SHOWN = 200;

/** `reason` continues a sentence that starts with the path. */
export interface Problem {
  path: string;
  reason: string;
}

export function listProblems(problems: readonly Problem[]): string {
  const lines = problems.map(({ path, reason }) => {
    const shown = path.length > PATH_CHARACTERS_SHOWN ? `${path.slice(0, PATH_CHARACTERS_SHOWN)}…` : path;
    return printableLine(`${shown} ${reason}`);
  });
  return someLines(lines, PROBLEMS_LISTED)
    .map((line) => `  ${line}`)
    .join('\n');
}

/** Why the text may not be joined to the project root and written, if there is a reason. */
export function pathProblem(path: string): string | undefined {
  if (Buffer.byteLength(path) > LIMITS.pathBytes) return `is longer than ${LIMITS.pathBytes} bytes`;
  if (/[\0\p{Cs}]/u.test(path)) return 'is not a valid file name';
  const names = path.split('/');
  if (names.length > MAX_DEPTH) return `is more than ${MAX_DEPTH} folders deep`;
  if (names.some((name) => name === '' || name === '.' || name.split('\\').includes('..')))
    return 'is not a plain path inside the project';
  if (names.some((name) => Buffer.byteLength(name) > NAME_BYTES))
    return `has a name longer than ${NAME_BYTES} bytes`;
  return isReservedPath(path) ? 'is in .git or .orchex, which no stream can change' : undefined;
}

function isEntryOrNull(entry: Partial<FileEntry> | null | undefined): boolean {
  if (entry === null) return true;
  const { type = '', size = -1, hash } = entry ?? {};
  return (
    ['file', 'executable', 'symlink'].includes(type) &&
    Number.isSafeInteger(size) &&
    size >= 0 &&
    isHash(hash)
  );
}

/** What is wrong with changes that were parsed from elsewhere, whatever tree they are meant for. */
export function shapeProblems(changes: readonly (Partial<Change> | null)[]): Problem[] {
  const problems: Problem[] = [];
  const seen = new Set<string>();
  for (const change of changes) {
    if (typeof change?.path !== 'string') {
      problems.push({ path: 'A change', reason: 'has no path' });
      continue;
    }
    const { path, before, after } = change;
    let reason = pathProblem(path);
    if (seen.has(path)) reason ??= 'is listed twice';
    if (!isEntryOrNull(before) || !isEntryOrNull(after) || (!before && !after))
      reason ??= 'is not described as a file or a link';
    if (reason) problems.push({ path, reason });
    seen.add(path);
  }
  return problems;
}
