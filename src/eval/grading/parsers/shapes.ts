// The few shapes that most log parsers share.
import type { LogParser, TestResult, TestStatus } from './log-parser.js';
import { groupsIn, type Groups } from './patterns.js';

/** In place of a status: the line gives no result. */
export const IGNORED = Symbol('ignored');
/** In place of a status: the line opens a suite, whose name later rules get as the group `suite`. */
export const SUITE = Symbol('suite');

/** A table is looked up with the group `mark`. */
type StatusSource = TestStatus | Record<string, TestStatus> | ((groups: Groups) => TestStatus);

export type Rule = [
  pattern: RegExp,
  status: StatusSource | typeof IGNORED | typeof SUITE,
  options?: {
    /** The group `name` by default. */
    name?: (groups: Groups) => string;
    /** The result does not replace an earlier one. */
    ifNew?: boolean;
  },
];

interface RuleOptions {
  /** Applied to each line first. By default it is trimmed. */
  prepare?: (line: string) => string;
  /** Applied to each name last. Undefined drops the result. */
  tidy?: (name: string) => string | undefined;
}

export const IF_NEW = { ifNew: true };
export const PASS_FAIL = { PASS: 'PASSED', FAIL: 'FAILED' };

export const asItIs = (text: string): string => text;
export const trimmed = (text: string): string => text.trim();
export const trimmedAtEnd = (text: string): string => text.trimEnd();

/** A parser that reads each line by the first rule that matches it. */
export function byRules(rules: Rule[], { prepare = trimmed, tidy = asItIs }: RuleOptions = {}): LogParser {
  return function* (lines) {
    const seen = new Set<string>();
    let suite: string | undefined;
    for (const line of lines) {
      const [groups, [, source, options] = []] = firstMatch(prepare(line), rules);
      if (!groups || !source || source === IGNORED) continue;
      if (source === SUITE) {
        suite = groups.name;
        continue;
      }
      const status = statusFrom(source, groups);
      const name = tidy(options?.name?.({ ...groups, suite }) ?? groups.name ?? '');
      if (!status || name === undefined || (options?.ifNew && seen.has(name))) continue;
      seen.add(name);
      yield [name, status];
    }
  };
}

function firstMatch(line: string, rules: Rule[]): [Groups?, Rule?] {
  for (const rule of rules) {
    const groups = groupsIn(line, rule[0]);
    if (groups) return [groups, rule];
  }
  return [];
}

function statusFrom(source: StatusSource, groups: Groups): TestStatus | undefined {
  if (typeof source === 'string') return source;
  return typeof source === 'function' ? source(groups) : source[groups.mark ?? ''];
}

/** A parser for results that span lines. */
export function ofText(read: (text: string) => Iterable<TestResult>): LogParser {
  return (lines) => read(lines.join('\n'));
}

export function allWith(status: TestStatus, names: string[]): TestResult[] {
  return names.map((name) => [name, status]);
}

/** Keeps each test's worst result. A status that `severity` does not list is the mildest. */
export function worstOf(severity: TestStatus[], parser: LogParser): LogParser {
  return function* (lines) {
    const worst = new Map<string, number>();
    for (const [name, status] of parser(lines)) {
      const rank = severity.indexOf(status);
      if (rank <= (worst.get(name) ?? -Infinity)) continue;
      worst.set(name, rank);
      yield [name, status];
    }
  };
}

/** The suites that are open at some line of an indented listing. */
export class Outline {
  private readonly levels: { depth: number; prefix: string }[] = [];

  constructor(private readonly separator: string) {}

  /** The open suites, each followed by the separator. */
  get prefix(): string {
    return this.levels.at(-1)?.prefix ?? '';
  }

  /** Closes the suites that are at least as deep first. */
  open(title: string, depth: number): void {
    while ((this.levels.at(-1)?.depth ?? -1) >= depth) this.levels.pop();
    this.levels.push({ depth, prefix: this.prefix + title + this.separator });
  }
}

/** Reads a listing in which every indented line that is not a result names a suite. */
export function* inSuites(lines: readonly string[], parser: LogParser): Iterable<[string, ...TestResult]> {
  const outline = new Outline(' - ');
  for (const line of lines) {
    const [result] = parser([line]);
    if (result) yield [outline.prefix, ...result];
    else if (indentOf(line) > 0) outline.open(line.trim(), indentOf(line));
  }
}

export function indentOf(line: string): number {
  return line.length - line.trimStart().length;
}

/** The lines before the first that `isEnd` accepts, or all of them. */
export function linesBefore(lines: readonly string[], isEnd: (line: string) => boolean): readonly string[] {
  const end = lines.findIndex(isEnd);
  return end < 0 ? lines : lines.slice(0, end);
}

/** The text after the last separator, or all of it. */
export function textAfterLast(text: string, separator: string): string {
  return text.split(separator).at(-1) ?? '';
}

const MAX_EXTRA_NAME_CHARACTERS = 64 * 1024 * 1024;

/** Every name repeats its suites, so names can grow with the square of a log's size. Such a log gives no result. */
export function bounded(parser: LogParser): LogParser {
  return (lines) => {
    let room = lines.reduce((sum, line) => sum + 4 * line.length, MAX_EXTRA_NAME_CHARACTERS);
    const results: TestResult[] = [];
    for (const result of parser(lines)) {
      room -= result[0].length;
      if (room < 0) return [];
      results.push(result);
    }
    return results;
  };
}
