// The process behind `SyntaxParser`. It ends when its parent does.
import { createHash } from 'node:crypto';
import { runInNewContext } from 'node:vm';
import type { ParseError } from 'jsonc-parser';
import type { Language as Grammar, Node } from 'web-tree-sitter';
import { packagePath } from '../../../core/directories.js';
import { PARSE_TIMEOUT_MS, type ParseAnswers, type ParseReply, type ParseRequest } from '../messages.js';
import { interfaceOf } from './interfaces.js';

type Answer = ParseReply['answer'];
type Errors = ParseAnswers['errors'];

const grammars = new Map<string, Grammar>();
const MAX_FINDINGS = 200;

const KNOWN_JSONC =
  /\.jsonc$|(?:^|\/)(?:[tj]sconfig[^/]*|\.[^/]+|deno|devcontainer|turbo|biome|(?:\.vscode|\.zed)\/[^/]+)\.json$/;
const KNOWN_STRICT = /(?:^|\/)(?:package|package-lock|composer)\.json$/;

process.on('message', async (request: ParseRequest) => {
  const reply: ParseReply = { answer: await answer(request).catch(() => undefined) };
  process.send?.(reply);
});

async function answer({ job, path, language, text }: ParseRequest): Promise<Answer> {
  // JSON and TOML go straight to their own parsers, which are exact and cost less than a grammar.
  if (language === 'json') return inTime(await jsonErrors(path, text));
  if (language === 'toml') return inTime(await tomlErrors(text));
  const { Language, Parser } = await import('web-tree-sitter');
  if (grammars.size === 0) await Parser.init();
  const grammar =
    grammars.get(language) ?? (await Language.load(packagePath('dist', 'grammars', `${language}.wasm`)));
  grammars.set(language, grammar);
  return inTime(() => {
    const parser = new Parser().setLanguage(grammar);
    const tree = parser.parse(text);
    if (!tree) return undefined;
    const result = job === 'errors' ? treeErrors(tree.rootNode, text) : interfaceOf(language, tree.rootNode);
    tree.delete();
    parser.delete();
    return result;
  });
}

/** The timeout also interrupts WebAssembly, so no file keeps this process alive after its parent. */
function inTime(work: () => Answer): Answer {
  return runInNewContext('work()', { work }, { timeout: PARSE_TIMEOUT_MS }) as Answer;
}

/** The ERROR and MISSING nodes, in order. Of nested errors only the innermost are kept, as they are more exact. */
function treeErrors(root: Node, text: string): Errors {
  const lines = text.split('\n');
  const errors: Errors = [];
  const pending = root.hasError ? [root] : [];
  for (let node = pending.pop(); node && errors.length < MAX_FINDINGS; node = pending.pop()) {
    const inner = node.children.filter((child) => child.hasError);
    for (const child of inner.reverse()) pending.push(child);
    if (inner.length > 0) continue;
    const { row, column } = node.startPosition;
    const fingerprint = createHash('sha256')
      .update(`${node.type}\0${lines[row]?.trim()}\0${node.text}`)
      .digest('hex');
    errors.push({
      finding: { line: row + 1, column: column + 1, message: describeErrorNode(node) },
      fingerprint,
    });
  }
  return errors;
}

function describeErrorNode(node: Node): string {
  if (node.isMissing) return `missing ${node.isNamed ? node.type : `"${node.type}"`}`;
  const start = node.text.trimStart().slice(0, 40).split(/\r?\n/)[0];
  const isLong = node.endPosition.row > node.startPosition.row;
  return isLong
    ? `cannot parse from "${start}" to line ${node.endPosition.row + 1}`
    : `cannot parse "${start}"`;
}

/** Returns the parse for `inTime` to run. A file with comments is taken for JSONC, unless its name rules that out. */
async function jsonErrors(path: string, text: string): Promise<() => Errors> {
  const { parse, printParseErrorCode, stripComments } = await import('jsonc-parser');
  return () => {
    const lenient = KNOWN_JSONC.test(path) || (!KNOWN_STRICT.test(path) && stripComments(text) !== text);
    const errors: ParseError[] = [];
    parse(text, errors, {
      disallowComments: !lenient,
      allowTrailingComma: lenient,
      allowEmptyContent: lenient,
    });
    const [first] = errors;
    if (!first) return [];
    const above = text.slice(0, first.offset).split('\n');
    const message = printParseErrorCode(first.error)
      .replace(/\B[A-Z]/g, ' $&')
      .toLowerCase();
    return oneError(text, above.length, (above.at(-1)?.length ?? 0) + 1, message);
  };
}

async function tomlErrors(text: string): Promise<() => Errors> {
  const { parse, TomlError } = await import('smol-toml');
  return () => {
    try {
      parse(text, { integersAsBigInt: true });
      return [];
    } catch (error) {
      if (!(error instanceof TomlError)) throw error;
      return oneError(text, error.line, error.column, error.message.replace(/\n[^]*/, '').slice(0, 200));
    }
  };
}

function oneError(text: string, line: number, column: number, message: string): Errors {
  const fingerprint = `${message}\0${text.split('\n')[line - 1]?.trim().slice(0, 200)}`;
  return [{ finding: { line, column, message }, fingerprint }];
}
