import { isAlias, isMap, isScalar, LineCounter, parseDocument } from 'yaml';
import type { Alias, ParsedNode, YAMLMap, YAMLSeq } from 'yaml';
import { LIMITS } from '../limits.js';
import {
  ManifestError,
  quoted,
  type KeyPath,
  type ManifestProblem,
  type Position,
} from './manifest-error.js';
import { isMapping, MAX_DEPTH, NULL_TEXT, type Mapping, type Source } from './source.js';
import { QUOTE_IT, type SyntaxFault, syntaxProblems } from './syntax-problems.js';

/** Reads YAML, and so JSON. Throws on bad syntax; other problems are added to `problems`. */
export function yamlSource(text: string, file: string, problems: ManifestProblem[]): Source {
  const lineCounter = new LineCounter();
  const positionOf = (offset: number): Position => {
    const { line, col } = lineCounter.linePos(offset);
    return { file, line: Math.max(line, 1), column: Math.max(col, 1) };
  };
  // The library's own check for repeated keys takes quadratic time.
  const options = { schema: 'failsafe', uniqueKeys: false, prettyErrors: false, lineCounter };
  const document = parseDocument(text, options);
  if (document.errors.length > 0) {
    const firstOnLine = new Map<number, SyntaxFault>();
    const lines = text.split('\n');
    for (const error of document.errors) {
      const position = positionOf(error.pos[0]);
      if (firstOnLine.has(position.line)) continue;
      firstOnLine.set(position.line, { error, position, line: lines[position.line - 1] ?? '' });
    }
    throw new ManifestError(syntaxProblems([...firstOnLine.values()]));
  }
  const reader = new NodeReader(positionOf, problems);
  const data = reader.read(document.contents, 0);
  return {
    data,
    keysOf: (mapping) => [...(reader.offsets.get(mapping)?.keys() ?? [])].map(String),
    locate: (at) => positionOf(reader.offsetOf(data, at)),
  };
}

class NodeReader {
  /** Where each key of a map, or item of a list, was written. */
  readonly offsets = new Map<unknown, Map<string | number, number>>();
  readonly #anchors = new Map<string, { value: unknown; size: number }>();
  #aliases = 0;
  #expandedSize = 0;

  constructor(
    private readonly positionOf: (offset: number) => Position,
    private readonly problems: ManifestProblem[],
  ) {}

  offsetOf(data: unknown, at: KeyPath): number {
    let offset = 0;
    let value = data;
    for (const key of at) {
      const found = this.offsets.get(value)?.get(key);
      if (found === undefined) break;
      offset = found;
      value = (value as Mapping)[key];
    }
    return offset;
  }

  /** An empty value is `undefined`, a typed `null` or `~` is `null`. */
  read(node: ParsedNode | null, depth: number): unknown {
    if (!node) return undefined;
    if (depth > MAX_DEPTH) this.#refuse(node, 'The manifest is nested too deeply.', 'Remove the nesting.');
    if (isAlias(node)) return this.#readAlias(node);
    // YAML would drop the "!" of `! grep x`, and so turn the command into its opposite.
    if (node.tag?.startsWith('!')) this.#report(node, `YAML reads ${quoted(node.tag)} as a tag.`, QUOTE_IT);
    const sizeBefore = this.#expandedSize++;
    let value: unknown;
    if (isScalar(node)) {
      const text = node.source;
      this.#expandedSize += text.length;
      if (node.type !== 'PLAIN' || node.tag) value = text;
      else if (text) value = NULL_TEXT.test(text) ? null : text;
    } else value = isMap(node) ? this.#readMap(node, depth) : this.#readList(node, depth);
    if (node.anchor) this.#anchors.set(node.anchor, { value, size: this.#expandedSize - sizeBefore });
    return value;
  }

  #readAlias(node: Alias.Parsed): unknown {
    const anchor = this.#anchors.get(node.source);
    if (!anchor) {
      const message = `YAML reads ${quoted(`*${node.source}`)} as an alias, and no such anchor comes before it.`;
      this.#report(node, message, 'Put a pattern that starts with * in quotes, or define the anchor first.');
      return undefined;
    }
    this.#expandedSize += anchor.size;
    if (++this.#aliases > LIMITS.yamlAliases || this.#expandedSize > LIMITS.manifestBytes) {
      const limit = `${LIMITS.yamlAliases} aliases that expand to ${LIMITS.manifestBytes} bytes`;
      this.#refuse(node, `The aliases pass the limit of ${limit}.`, 'Use fewer aliases, or split the run.');
    }
    return anchor.value;
  }

  #readList(node: YAMLSeq.Parsed, depth: number): unknown[] {
    const list: unknown[] = [];
    const offsets = new Map<number, number>();
    for (const item of node.items) {
      const value = this.read(item, depth + 1);
      if (value !== undefined) offsets.set(list.push(value) - 1, item.range[0]);
    }
    this.offsets.set(list, offsets);
    return list;
  }

  #readMap(node: YAMLMap.Parsed, depth: number): Mapping {
    const mapping: Mapping = Object.create(null);
    const offsets = new Map<string | number, number>();
    const written = new Set<string>();
    for (const pair of node.items) {
      const read = this.read(pair.key, depth + 1);
      const key = isScalar(pair.key) ? pair.key.source : read;
      const value = this.read(pair.value, depth + 1) ?? undefined;
      if (typeof key !== 'string') this.#report(pair.key ?? node, 'A key must be text.', QUOTE_IT);
      else if (key === '<<') {
        for (const base of [value ?? []].flat()) {
          if (!isMapping(base))
            this.#report(pair.key, '"<<" merges maps only.', 'Give it the alias of a map.');
          else {
            for (const [name, offset] of this.offsets.get(base)!) {
              if (offsets.has(name)) continue;
              mapping[name] = base[name];
              offsets.set(name, offset);
            }
          }
        }
      } else if (written.has(key)) {
        const { line } = this.positionOf(offsets.get(key)!);
        this.#report(pair.key, `${quoted(key)} is already given on line ${line}.`, 'Remove or rename one.');
      } else {
        written.add(key);
        mapping[key] = value;
        offsets.set(key, pair.key.range[0]);
      }
    }
    this.offsets.set(mapping, offsets);
    return mapping;
  }

  #report(node: ParsedNode, message: string, remedy: string): void {
    this.problems.push({ ...this.positionOf(node.range[0]), message, remedy });
  }

  #refuse(node: ParsedNode, message: string, remedy: string): never {
    this.#report(node, message, remedy);
    throw new ManifestError(this.problems);
  }
}
