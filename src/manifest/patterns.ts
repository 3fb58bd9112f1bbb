/** Reads the paths and patterns that a user typed, and refuses those that cannot name a file of the project. */
import { posix } from 'node:path';
import { LIMITS } from '../core/limits.js';
import { isReservedPath } from '../protocol/ownership.js';
import {
  expandBraces,
  hasWildcard,
  literalPrefix,
  MAX_BRACE_ALTERNATIVES,
} from '../protocol/path-pattern.js';
import { type KeyPath, quoted, type ReportProblem } from './problems.js';
import type { ProjectFiles } from './project-files.js';

const STAY_INSIDE = 'Write the path from the project root down, such as src/app.ts.';
const MAX_SEGMENTS = 256;
/** With braces expanded. Each different pattern is looked up on the disk, so there may be fewer of those. */
const MAX_PATTERNS = { different: 200_000, inAll: 1_000_000 };

type PatternKey =
  'owns' | 'reads' | 'include' | 'hide' | 'scratch' | 'dockerfile' | 'paths' | 'agent' | 'modules';

interface PatternRefusal {
  /** Completes a sentence that starts with the pattern. */
  cause: string;
  remedy: string;
}

/** A normalised pattern, with what the user typed and where. */
export interface DeclaredPattern {
  pattern: string;
  typed: string;
  at: KeyPath;
}

/** Reads the list under `key` of the map at `at`. Bad patterns are reported and left out. */
export type PatternReader = (list: string[] | undefined, key: PatternKey, at: KeyPath) => DeclaredPattern[];

export function patternReader(files: ProjectFiles, report: ReportProblem): PatternReader {
  // Cached, because many streams name the same paths.
  const results = new Map<string, string[] | PatternRefusal>();
  let [different, inAll] = [0, 0];
  const isFull = (): boolean => different > MAX_PATTERNS.different || inAll > MAX_PATTERNS.inAll;
  return (list = [], key, parent) =>
    list.flatMap((typed, index) => {
      if (isFull()) return [];
      const at = [...parent, key, index];
      const known = results.get(`${key} ${typed}`);
      const result = known ?? normalisePattern(typed, key, files);
      results.set(`${key} ${typed}`, result);
      if (Array.isArray(result)) {
        inAll += result.length;
        if (!known) different += result.length;
        if (!isFull()) return result.map((pattern) => ({ pattern, typed, at }));
        const limit = `${MAX_PATTERNS.different} different paths and patterns, or ${MAX_PATTERNS.inAll} in all`;
        report(
          at,
          `The manifest has over ${limit}.`,
          'Name folders in place of their files, or split the run.',
        );
        return [];
      }
      report(at, `${quoted(typed)} in ${key} ${result.cause}.`, result.remedy);
      return [];
    });
}

export function distinctPatterns(declared: DeclaredPattern[]): string[] {
  return [...new Set(declared.map(({ pattern }) => pattern))];
}

/** Turns a path as the user typed it into patterns without braces, in the form that `matchPaths` takes. */
export function normalisePattern(
  typed: string,
  key: PatternKey,
  files: ProjectFiles,
): string[] | PatternRefusal {
  const text = typed.trim().replaceAll('\\', '/');
  if (Buffer.byteLength(text) > LIMITS.pathBytes || text.split('/').length > MAX_SEGMENTS) {
    return { cause: 'is too long', remedy: `Keep to ${LIMITS.pathBytes} bytes and ${MAX_SEGMENTS} names.` };
  }
  const alternatives = expandBraces(text);
  if (alternatives.length > MAX_BRACE_ALTERNATIVES) {
    return {
      cause: `has over ${MAX_BRACE_ALTERNATIVES} alternatives`,
      remedy: 'Use a wildcard or a folder.',
    };
  }
  const patterns: string[] = [];
  for (const alternative of alternatives) {
    const names = alternative.split('/').filter((name) => name !== '' && name !== '.');
    const path = names.join('/');
    const asFolder = /\/\.?$/.test(alternative);
    const refusal = refuseText(alternative) ?? refuseLink(path, asFolder, key, files);
    if (refusal) return refusal;
    if (path === '') patterns.push('**');
    else if (key === 'dockerfile') patterns.push(path);
    else if (key === 'hide') patterns.push(path, `${path}/`);
    else if (asFolder) patterns.push(`${path}/`);
    else patterns.push(...fileOrFolder(path, files));
  }
  return patterns;
}

function refuseText(path: string): PatternRefusal | undefined {
  if (path === '') return { cause: 'is empty', remedy: 'Remove it, or write "." for the whole project.' };
  if (/\p{Cc}/u.test(path)) {
    const remedy = 'Give each path as its own list item, and write it with / between folders.';
    return { cause: 'holds a line break or another control character', remedy };
  }
  if (/^(\/|[a-z]:(\/|$))/i.test(path)) return { cause: 'is an absolute path', remedy: STAY_INSIDE };
  if (path.startsWith('~')) return { cause: 'starts in a home folder', remedy: STAY_INSIDE };
  if (path.split('/').includes('..'))
    return { cause: 'uses "..", which can leave the project', remedy: STAY_INSIDE };
  if (path.startsWith('!')) {
    const remedy = 'List the paths that you do mean. For a name that starts with "!", write ./!name.';
    return { cause: 'is a negation, which patterns do not have', remedy };
  }
  if (isReservedPath(path)) {
    return {
      cause: 'is in .git or .orchex',
      remedy: 'Remove it: those of the project never enter a sandbox.',
    };
  }
  return undefined;
}

/** The snapshot holds a link as a single file, so a pattern that goes through a link would match nothing. */
function refuseLink(
  path: string,
  asFolder: boolean,
  key: PatternKey,
  files: ProjectFiles,
): PatternRefusal | undefined {
  const link = files.firstLink(literalPrefix(path));
  if (!link) return undefined;
  const isRead = key === 'reads' || key === 'dockerfile';
  if (link.path === path && !asFolder && !isRead) return undefined;
  if (link.target === undefined) {
    return { cause: `leaves the project through the link ${quoted(link.path)}`, remedy: STAY_INSIDE };
  }
  if (key === 'reads') return undefined;
  const remedy = `Name the real path, ${quoted(link.target + path.slice(link.path.length))}.`;
  return { cause: `goes through the link ${quoted(link.path)}`, remedy };
}

/** A name that does not exist yet and has no extension may become either a file or a folder. */
function fileOrFolder(path: string, files: ProjectFiles): string[] {
  if (hasWildcard(path)) return [path];
  const stats = files.stat(path);
  if (stats) return [stats.isDirectory() ? `${path}/` : path];
  return posix.extname(path) ? [path] : [path, `${path}/`];
}
