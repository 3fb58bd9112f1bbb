/** Decides whether two patterns can match the same path, without looking at any file. */
import { hasWildcard, patternSegments } from '../protocol/path-pattern.js';

/**
 * One algorithm works on two levels. A path is a sequence of names, in which `**` matches any number of items. A
 * name is a sequence of characters, in which `*` does.
 */
interface Alphabet {
  star: string;
  /** Matches any one item. */
  any: string;
  /** The items to use in an example where both patterns have a star. */
  filler: string[];
  /** An item that matches both, if there is one. */
  meet(a: string, b: string): string | undefined;
}

const CHARACTERS: Alphabet = {
  star: '*',
  any: '?',
  filler: ['x'],
  meet(a, b) {
    if (a === '?') return b === '?' ? 'x' : b;
    return b === '?' || a === b ? a : undefined;
  },
};

const NAMES: Alphabet = {
  star: '**',
  any: '*',
  filler: [],
  meet(a, b) {
    if (!hasWildcard(a) && !hasWildcard(b)) return a === b ? a : undefined;
    return commonSequence(Array.from(a), Array.from(b), CHARACTERS)?.join('');
  },
};

/** The names of a pattern without braces, in which every `**` stands for zero names or more. */
export function patternNames(pattern: string): string[] {
  const names = patternSegments(pattern);
  return names.at(-1) === '**' ? [...names, '*'] : names;
}

/** A path that both patterns match, whether or not it exists. Takes what `patternNames` gives. */
export function commonPath(a: string[], b: string[]): string | undefined {
  return commonSequence(a, b, NAMES)?.join('/');
}

function commonSequence(a: string[], b: string[], alphabet: Alphabet): string[] | undefined {
  const [runsA, runsB] = [splitAt(a, alphabet.star), splitAt(b, alphabet.star)];
  if (runsA.length === 1) return fitRuns(runsB, a, alphabet);
  if (runsB.length === 1) return fitRuns(runsA, b, alphabet);
  // If both patterns have a star, only their ends can clash, since each star matches the other's middle.
  const head = overlay(runsA[0]!, runsB[0]!, alphabet);
  const tail = head && overlay(runsA.at(-1)!.toReversed(), runsB.at(-1)!.toReversed(), alphabet);
  const middle = tail && overlay([...runsA.slice(1, -1), ...runsB.slice(1, -1)].flat(), [], alphabet);
  return middle && [...head!, ...middle, ...alphabet.filler, ...tail!.reverse()];
}

function splitAt(items: string[], star: string): string[][] {
  const runs: string[][] = [[]];
  for (const item of items) {
    if (item === star) runs.push([]);
    else runs.at(-1)!.push(item);
  }
  return runs;
}

/** The items that match both runs, position by position. The shorter run matches anything past its end. */
function overlay(a: string[], b: string[], { any, meet }: Alphabet): string[] | undefined {
  const items: string[] = [];
  for (let index = 0; index < Math.max(a.length, b.length); index++) {
    const item = meet(a[index] ?? any, b[index] ?? any);
    if (item === undefined) return undefined;
    items.push(item);
  }
  return items;
}

/**
 * Fits the runs between the stars of one pattern onto a pattern without stars. The first and the last run go at
 * the ends, and every other run as far left as it fits.
 */
function fitRuns(runs: string[][], fixed: string[], alphabet: Alphabet): string[] | undefined {
  if (runs.length === 1)
    return runs[0]!.length === fixed.length ? overlay(runs[0]!, fixed, alphabet) : undefined;
  const laid: string[] = [];
  for (const [index, run] of runs.entries()) {
    const fits = (): boolean =>
      run.every((item, at) => alphabet.meet(item, fixed[laid.length + at]!) !== undefined);
    const lastStart = fixed.length - run.length;
    const isLast = index === runs.length - 1;
    while (index > 0 && laid.length < lastStart && (isLast || !fits())) laid.push(alphabet.any);
    if (laid.length > lastStart || !fits()) return undefined;
    laid.push(...run);
  }
  return overlay(laid, fixed, alphabet);
}

/**
 * A pattern, with the literal text that every matching path starts and ends with, and that its last name starts
 * with.
 */
interface Entry<T> {
  value: T;
  head: string;
  tail: string;
  nameHead: string;
  names: string[];
}

interface Folder<T> {
  entries: Entry<T>[];
  children: Map<string, Folder<T>>;
}

/** Narrows thousands of patterns to the few that may share a path with a given one. */
export class PatternIndex<T> {
  readonly #root: Folder<T> = { entries: [], children: new Map() };

  add(pattern: string, value: T): void {
    const entry = entryOf(pattern, value);
    let folder = this.#root;
    for (const name of entry.names) {
      if (hasWildcard(name)) break;
      if (!folder.children.has(name)) folder.children.set(name, { entries: [], children: new Map() });
      folder = folder.children.get(name)!;
    }
    folder.entries.push(entry);
  }

  /** The first result that `test` gives for a pattern that may overlap this one. */
  find<Result>(pattern: string, test: (value: T) => Result | undefined): Result | undefined {
    const query = entryOf(pattern, undefined);
    const firstWild = query.names.findIndex(hasWildcard);
    const search = (folder: Folder<T>, depth: number): Result | undefined => {
      for (const entry of folder.entries) {
        const result = mayOverlap(entry, query) ? test(entry.value) : undefined;
        if (result !== undefined) return result;
      }
      if (firstWild === -1 || depth < firstWild) {
        const child = folder.children.get(query.names[depth] ?? '');
        return child && search(child, depth + 1);
      }
      for (const child of folder.children.values()) {
        const result = search(child, depth + 1);
        if (result !== undefined) return result;
      }
      return undefined;
    };
    return search(this.#root, 0);
  }
}

function entryOf<T>(pattern: string, value: T): Entry<T> {
  const names = patternNames(pattern);
  const runs = names.join('/').split(/\*\*\/|[*?]/);
  return { value, names, head: runs[0]!, tail: runs.at(-1)!, nameHead: names.at(-1)!.split(/[*?]/, 1)[0]! };
}

function mayOverlap(a: Entry<unknown>, b: Entry<unknown>): boolean {
  if (!oneStartsOther(a.nameHead, b.nameHead) || !oneStartsOther(a.head, b.head)) return false;
  if (!(a.tail.length < b.tail.length ? b.tail.endsWith(a.tail) : a.tail.endsWith(b.tail))) return false;
  for (let index = 0; index < a.names.length && index < b.names.length; index++) {
    const [nameA, nameB] = [a.names[index]!, b.names[index]!];
    if (nameA === '**' || nameB === '**') break;
    if (nameA !== nameB && !hasWildcard(nameA) && !hasWildcard(nameB)) return false;
  }
  return true;
}

function oneStartsOther(a: string, b: string): boolean {
  return a.length < b.length ? b.startsWith(a) : a.startsWith(b);
}
