import { CST, type DocumentOptions, Lexer, LineCounter, parseDocument, type SchemaOptions } from 'yaml';
import { LIMITS } from './limits.js';

/** Deeper than any real file, and too shallow to overflow the call stack. */
export const MAX_YAML_DEPTH = 40;
/** Every fault costs the parser an error with a stack, and it has no way to stop early. */
const MAX_FAULTS = 1000;

const UNCOUNTED = new Set(['space', 'newline', 'comment', 'doc-mode', 'scalar']);
const DEPTH_CHANGES: Record<string, number> = {
  'flow-map-start': 1,
  'flow-seq-start': 1,
  'flow-map-end': -1,
  'flow-seq-end': -1,
};

interface YamlExcess {
  /** Completes "The file …". */
  reason: string;
  remedy: string;
  /** Where in the text the limit was passed. */
  offset: number;
}

/**
 * Says how YAML text passes the bounds on its structure, if it does. The parser takes hundreds of bytes for each key,
 * value, mark and line. The lexer keeps nothing, so it can count them first.
 */
export function yamlExcess(text: string, maxKeys = Infinity): YamlExcess | undefined {
  const maxTokens = LIMITS.yamlTokens;
  const tooMany = (what: string, offset: number, max: number = maxTokens): YamlExcess => ({
    reason: `has over ${max} ${what}`,
    remedy: 'Make it smaller.',
    offset,
  });
  for (let lines = 0, at = text.indexOf('\n'); at !== -1; at = text.indexOf('\n', at + 1))
    if (++lines > maxTokens) return tooMany('lines', at);

  let [offset, tokens, keys, faults, depth, listsOnLine] = [0, 0, 0, 0, 0, 0];
  let isScalar = false;
  for (const source of new Lexer().lex(text)) {
    // The lexer announces a plain or block scalar with a mark, since its text could be anything.
    const type: string = isScalar ? 'text' : (CST.tokenType(source) ?? 'text');
    isScalar = type === 'scalar';
    if (!UNCOUNTED.has(type) && ++tokens > maxTokens) return tooMany('keys, values and marks', offset);
    if (type === 'map-value-ind' && ++keys > maxKeys) return tooMany('keys', offset, maxKeys);

    depth = type === 'flow-error-end' ? 0 : depth + (DEPTH_CHANGES[type] ?? 0);
    if (type === 'newline' || type === 'text') listsOnLine = 0;
    else if (type === 'seq-item-ind' || type === 'explicit-key-ind') listsOnLine++;
    if (depth + listsOnLine > MAX_YAML_DEPTH + 1)
      return { reason: 'is nested too deeply', remedy: 'Remove the nesting.', offset };

    if (depth < 0) [depth, faults] = [0, faults + 1];
    if (type === 'double-quoted-scalar' && source.includes('\\')) faults += countBadEscapes(source);
    if (faults > MAX_FAULTS)
      return {
        reason: `has over ${MAX_FAULTS} syntax errors`,
        remedy: 'Check that it is YAML or JSON.',
        offset,
      };
    if (!['scalar', 'doc-mode', 'flow-error-end'].includes(type)) offset += source.length;
  }
  return undefined;
}

function countBadEscapes(source: string): number {
  let count = 0;
  CST.resolveAsScalar({ type: 'double-quoted-scalar', offset: 0, indent: 0, source }, true, () => count++);
  return count;
}

/** The parser makes an error for every fault, and most of an error's cost is its stack. */
export function withoutStacks<Result>(work: () => Result): Result {
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 0;
  try {
    return work();
  } finally {
    Error.stackTraceLimit = stackTraceLimit;
  }
}

/** Parses a file of settings, within the bounds. It throws the first fault, which names its line. */
export function parseSettings(text: string, options?: DocumentOptions & SchemaOptions): unknown {
  const excess = yamlExcess(text, LIMITS.settingsKeys);
  if (excess) throw new Error(`It ${excess.reason}. ${excess.remedy}`);
  const lineCounter = new LineCounter();
  // The library would otherwise quote the source for every fault, and not just for the first.
  const document = withoutStacks(() => parseDocument(text, { ...options, lineCounter, prettyErrors: false }));
  const [fault] = document.errors;
  if (!fault) return document.toJS();
  const { line, col } = lineCounter.linePos(fault.pos[0]);
  const source = text.slice(lineCounter.lineStarts[line - 1]).split('\n', 1)[0]!;
  throw new Error(`${fault.message} at line ${line}, column ${col}: ${JSON.stringify(source.slice(0, 80))}`);
}
