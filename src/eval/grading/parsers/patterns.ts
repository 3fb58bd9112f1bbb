// Runs regular expressions on RE2, which takes linear time. The code under test writes the log, so it may be hostile.
// Patterns are written as literals so that the compiler checks them. RE2 has no look-around and no back-references.
import { RE2JS } from 're2js';

/** The text of each named group, which is empty for a group that took no part in the match. */
export type Groups = Record<string, string | undefined>;

interface Match {
  groups: Groups;
  start: number;
  end: number;
}

/** The harnesses are written in Python, where these classes are not limited to ASCII. */
const CLASSES: Record<string, string> = { s: String.raw`\t-\r\x1c-\x1f\x85\pZ`, w: String.raw`\pL\pN_` };

// oxlint-disable-next-line no-control-regex
const TERMINAL_CODE = /\u001b(?:\[[0-?]*[ -/]*[@-~]|[@-Z\\-_])/g;
// oxlint-disable-next-line no-control-regex
export const COLOUR = /\u001b\[[\d;]*m/g;

const compiled = new Map<string, RE2JS>();

export function contains(text: string, pattern: RegExp): boolean {
  return compile(pattern).test(text);
}

export function groupsIn(text: string, pattern: RegExp): Groups | undefined {
  if (!contains(text, pattern)) return undefined;
  const [first] = matchesIn(text, pattern);
  return first?.groups;
}

export function* matchesIn(text: string, pattern: RegExp): Iterable<Match> {
  const matcher = compile(pattern).matcher(text);
  while (matcher.find()) {
    const groups = Object.entries(matcher.getNamedGroups()).map(([name, value]) => [name, value ?? '']);
    yield { groups: Object.fromEntries(groups), start: matcher.start(), end: matcher.end() };
  }
}

/** The text of the group `name` in every match. */
export function namesIn(text: string, pattern: RegExp): string[] {
  return Array.from(matchesIn(text, pattern), ({ groups }) => groups.name ?? '');
}

/** Each match of a heading, with the text from there to the next one. */
export function sectionsOf(text: string, heading: RegExp): { groups: Groups; body: string }[] {
  const matches = [...matchesIn(text, heading)];
  return matches.map(({ groups, end }, index) => ({
    groups,
    body: text.slice(end, matches[index + 1]?.start),
  }));
}

/** The text before the first match, or all of it. */
export function upTo(text: string, pattern: RegExp): string {
  const [first] = matchesIn(text, pattern);
  return text.slice(0, first?.start);
}

/** Removes every match. */
export function without(text: string, pattern: RegExp): string {
  return contains(text, pattern) ? compile(pattern).matcher(text).replaceAll('') : text;
}

export function withoutTerminalCodes(text: string): string {
  return text.replace(TERMINAL_CODE, '');
}

function compile({ source, flags }: RegExp): RE2JS {
  const key = flags ? `(?${flags})${source}` : source;
  let pattern = compiled.get(key);
  if (!pattern) compiled.set(key, (pattern = RE2JS.compile(inRe2Syntax(key))));
  return pattern;
}

function inRe2Syntax(source: string): string {
  return source.replace(/\\.|\[(?:\\.|[^\\\]])*\]/g, (token) => {
    if (token === '[^]') return '(?s:.)';
    if (token.startsWith('['))
      return token.replace(/\\(.)/g, (all, letter: string) => CLASSES[letter] ?? all);
    const letter = token.slice(1);
    const members = CLASSES[letter.toLowerCase()];
    return members ? `[${letter in CLASSES ? '' : '^'}${members}]` : token;
  });
}
