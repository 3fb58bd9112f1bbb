import { languageOf } from './language.js';
import type { SyntaxParser } from './syntax-parser.js';

const WITH_INTERFACE = new Set<unknown>(['typescript', 'tsx', 'javascript', 'python', 'go', 'rust', 'java']);

/**
 * A file's public names, each with its declaration less bodies, comments and private members.
 * `undefined` for other languages and for a file that is too large.
 */
export async function exportedInterface(
  path: string,
  content: Buffer,
  parser: SyntaxParser,
): Promise<Map<string, string> | undefined> {
  return WITH_INTERFACE.has(languageOf(path)) ? parser.ask('interface', path, content) : undefined;
}
