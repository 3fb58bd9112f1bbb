// Reads the numbered failures of p5.js's Mocha runs, whose tests also print JSON and XML.
import type { TestResult } from './log-parser.js';
import { withoutTerminalCodes } from './patterns.js';
import { indentOf, trimmed } from './shapes.js';

const MAX_HEADING_LENGTH = 1000;

/** A failure's heading runs from its number to the next colon, and each of its lines is indented further. */
export function* p5(lines: readonly string[]): Iterable<TestResult> {
  const text = withoutXml([...outsideJson(lines.map(withoutTerminalCodes))].join('\n'));
  let colon = -1;
  let readUpTo = 0;
  for (const number of text.matchAll(/(?<![^\n])[^\S\n]*\d+\)/g)) {
    const start = number.index + number[0].length;
    if (start < readUpTo) continue;
    if (colon < start) colon = text.indexOf(':', start);
    if (colon < 0) return;
    if (colon - start > MAX_HEADING_LENGTH) continue;
    readUpTo = colon + 1;
    const parts = text.slice(start, colon).split('\n');
    if (parts.every((part, index) => indentOf(part) > indentOf(parts[index - 1] ?? '')))
      yield [parts.map(trimmed).join(':'), 'FAILED'];
  }
}

/** As in the official parser, a block ends only at an unindented bracket, and nesting is not counted. */
function* outsideJson(lines: string[]): Iterable<string> {
  const awaited = new Set<string>();
  for (const line of lines) {
    const text = line.trimEnd();
    if (text.endsWith('{')) awaited.add('}');
    else if (text.endsWith('[')) awaited.add(']');
    else if (awaited.size > 0) awaited.delete(text);
    else if (!/^(?:\{.*\}|\[.*\])$/s.test(text)) yield line;
  }
}

/** Removes each element that has no attributes, with its content. Opening tags that are never closed stay. */
function withoutXml(text: string): string {
  const tags = [...text.matchAll(/<(\/?)([\p{L}\p{N}_]+)>/gu)];
  const lastClosing = new Map(tags.filter(([, slash]) => slash).map((tag) => [tag[2], tag.index]));
  let kept = '';
  let from = 0;
  let inside: { name?: string; depth: number } | undefined;
  for (const { 0: tag, 1: slash, 2: name, index } of tags) {
    const last = lastClosing.get(name) ?? -1;
    if (!inside && !slash && index < last) {
      kept += text.slice(from, index);
      inside = { name, depth: 0 };
    }
    if (!inside || inside.name !== name) continue;
    inside.depth += slash ? -1 : 1;
    if (inside.depth > 0 && index < last) continue;
    kept += `<${name}>`.repeat(inside.depth);
    from = index + tag.length;
    inside = undefined;
  }
  return kept + text.slice(from);
}
