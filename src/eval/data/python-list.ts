import { MAX_RECORD_VALUES } from './fields.js';

const ESCAPE = /\\(?:x[\da-fA-F]{2}|u[\da-fA-F]{4}|U000[\da-fA-F]{5}|[\\'"abfnrtv])/g;
const LETTERS: Record<string, string> = { a: '\x07', b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', v: '\v' };

/** Reads a list of strings as Python or JSON writes it. Returns nothing for any other text. */
export function pythonList(source: string): string[] | undefined {
  const text = source.trim();
  if (!text.startsWith('[') || !text.endsWith(']')) return undefined;
  const rest = text.slice(1, -1).trim();
  const item = /(?:'([^'\\]*(?:\\.[^'\\]*)*)'|"([^"\\]*(?:\\.[^"\\]*)*)")\s*(?:,\s*|$)/sy;
  const items: string[] = [];
  while (item.lastIndex < rest.length) {
    const match = item.exec(rest);
    if (!match || items.length === MAX_RECORD_VALUES) return undefined;
    items.push((match[1] ?? match[2]!).replace(ESCAPE, unescaped));
  }
  return items;
}

function unescaped(escape: string): string {
  if (escape.length > 2) return String.fromCodePoint(parseInt(escape.slice(2), 16));
  return LETTERS[escape[1]!] ?? escape[1]!;
}
