import { MAX_DEPTH, NULL_TEXT, type Mapping, type Source } from './source.js';

/** Tabs, carriage returns, control characters and other line breaks have rules of their own. */
const UNUSUAL_CHARACTER = /[^\n -~\u00a1-\u2027\u2030-\ufefe]/;
const KEY = /^(\w[\w.-]{0,200}):(?: +|$)/;
const QUOTED = String.raw`"[^"\\]*"|'[^']*'`;
const QUOTED_VALUE = new RegExp(`^(${QUOTED})(?: +#.*| *)$`);
const LIST_ITEM = new RegExp(String.raw` *(${QUOTED}|[\w./][\w./*@ -]*)(?:,|(\](?: +#.*| *)$))`, 'y');
const NOT_PLAIN = /^[-?:,[\]{}#&*!|>'"%@`]|:( |$)/;

class NotSimple extends Error {}

/**
 * Reads the YAML that most manifests keep to: indented maps and lists, values and [lists] on one line, and `|` text.
 * For anything else, mistakes included, it gives nothing. With the full parser alone, `plan` on 1,000 streams takes
 * about twice as long; on 10 there is no difference.
 */
export function simpleYamlSource(text: string): Omit<Source, 'locate'> | undefined {
  if (UNUSUAL_CHARACTER.test(text)) return undefined;
  const reader = new LineReader(text.split('\n'));
  try {
    return { data: reader.readMap(0, 0), keysOf: (mapping) => reader.keys.get(mapping) ?? [] };
  } catch (error) {
    if (error instanceof NotSimple) return undefined;
    throw error;
  }
}

class LineReader {
  readonly keys = new Map<Mapping, string[]>();
  #at = 0;

  constructor(private readonly lines: string[]) {}

  readMap(indent: number, depth: number): Mapping {
    if (depth > MAX_DEPTH / 2 || this.#nextIndent() !== indent) throw new NotSimple();
    const mapping: Mapping = Object.create(null);
    const keys: string[] = [];
    while (this.#nextIndent() >= indent) {
      const line = this.lines[this.#at++]!.slice(indent);
      const match = KEY.exec(line);
      const key = match?.[1];
      if (key === undefined || key in mapping) throw new NotSimple();
      keys.push(key);
      mapping[key] = this.#readValue(line.slice(match![0].length), indent, depth + 1) ?? undefined;
    }
    this.keys.set(mapping, keys);
    return mapping;
  }

  #readValue(text: string, indent: number, depth: number): unknown {
    if (text === '|') return `${this.#readText(indent)}\n`;
    if (text === '|-') return this.#readText(indent);
    if (text !== '' && text[0] !== '#') return inlineValue(text);
    const next = this.#nextIndent();
    if (next >= indent && this.#isAtItem(next)) return this.#readList(next, depth);
    return next > indent ? this.readMap(next, depth) : undefined;
  }

  #readList(indent: number, depth: number): unknown[] {
    const list: unknown[] = [];
    while (this.#nextIndent() === indent && this.#isAtItem(indent)) {
      const text = this.lines[this.#at]!.slice(indent + 2);
      if (KEY.test(text)) {
        this.lines[this.#at] = ' '.repeat(indent + 2) + text;
        list.push(this.readMap(indent + 2, depth + 1));
      } else {
        list.push(inlineValue(text));
        this.#at++;
      }
    }
    return list;
  }

  #readText(parentIndent: number): string {
    const start = this.#at;
    const indent = indentOf(this.lines[start] ?? '');
    if (indent <= parentIndent) throw new NotSimple();
    let end = start;
    for (; this.#at < this.lines.length; this.#at++) {
      const line = this.lines[this.#at]!;
      if (line === '') continue;
      if (indentOf(line) === -1) throw new NotSimple();
      if (indentOf(line) < indent) break;
      end = this.#at + 1;
    }
    return this.lines
      .slice(start, end)
      .map((line) => line.slice(indent))
      .join('\n');
  }

  #isAtItem(indent: number): boolean {
    return this.lines[this.#at]!.startsWith('- ', indent);
  }

  /** Moves past blank lines and comments. The end of the text is -1. */
  #nextIndent(): number {
    for (; this.#at < this.lines.length; this.#at++) {
      const line = this.lines[this.#at]!;
      const indent = indentOf(line);
      if (indent !== -1 && line[indent] !== '#') return indent;
    }
    return -1;
  }
}

function indentOf(line: string): number {
  return line.search(/[^ ]/);
}

function inlineValue(text: string): unknown {
  if (text[0] === '[') return inlineList(text);
  const quoted = QUOTED_VALUE.exec(text)?.[1];
  if (quoted) return scalarOf(quoted);
  const plain = text.split(' #', 1)[0]!;
  if (indentOf(plain) !== 0 || NOT_PLAIN.test(plain)) throw new NotSimple();
  return scalarOf(plain);
}

function inlineList(text: string): unknown[] {
  const list: unknown[] = [];
  if (text === '[]') return list;
  LIST_ITEM.lastIndex = 1;
  for (;;) {
    const match = LIST_ITEM.exec(text);
    if (!match) throw new NotSimple();
    list.push(scalarOf(match[1]!));
    if (match[2]) return list;
  }
}

function scalarOf(text: string): string | null {
  if (text[0] === '"' || text[0] === "'") return text.slice(1, -1);
  let end = text.length;
  while (text[end - 1] === ' ') end--;
  const plain = text.slice(0, end);
  return NULL_TEXT.test(plain) ? null : plain;
}
