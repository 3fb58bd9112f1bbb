import { createContext, Script } from 'node:vm';
import { codeOf } from '../../protocol/error-details.js';
import type { AgentEnvironment } from '../agent/environment.js';
import { browse } from './browse.js';
import { capLine } from './cap-text.js';
import { globFilter } from './glob-filter.js';
import { readBytes, type ReadableFile } from './read-bytes.js';
import { MAX_MATCH_CHARS, MAX_MATCHES, SEARCH_TIMEOUT_MS, type Search, type SearchResult } from './search.js';
import { decodeText, detectEncoding } from './text-encoding.js';
import { CommandError } from './tool.js';

const FILE_TIMEOUT_MS = 2000;

/** For images without ripgrep. */
export async function searchBuiltIn(search: Search, environment: AgentEnvironment): Promise<SearchResult> {
  const expression = compile(search);
  const deadline = performance.now() + SEARCH_TIMEOUT_MS;
  const matches: string[] = [];
  // Only a script's timeout can interrupt a regular expression that backtracks without end.
  const script = new Script('scan()');
  const scope = createContext();
  for await (const file of filesOf(search, environment)) {
    if (performance.now() > deadline) return { matches, timedOut: true };
    const lines = await linesOf(file).catch((error: unknown) => {
      if (search.startIsFolder) return [];
      throw error;
    });
    scope.scan = (): void => {
      for (let index = 0; index < lines.length && matches.length <= MAX_MATCHES; index++) {
        const line = lines[index]!;
        if (expression.test(line))
          matches.push(`${file.path}:${index + 1}:${capLine(line, MAX_MATCH_CHARS)}`);
      }
    };
    try {
      script.runInContext(scope, { timeout: FILE_TIMEOUT_MS });
    } catch (error) {
      if (codeOf(error) === 'ERR_SCRIPT_EXECUTION_TIMEOUT') return { matches, timedOut: true };
      throw error;
    }
    if (matches.length > MAX_MATCHES) break;
  }
  return { matches, timedOut: false };
}

function compile({ pattern, literal, ignoreCase }: Search): RegExp {
  try {
    return new RegExp(
      literal ? pattern.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&') : pattern,
      ignoreCase ? 'i' : '',
    );
  } catch (error) {
    throw new CommandError(`${String(error)}\nFor plain text, set literal to true.`, 'BAD_PATTERN');
  }
}

async function* filesOf(search: Search, environment: AgentEnvironment): AsyncGenerator<ReadableFile> {
  if (!search.startIsFolder) return yield search.start;
  const matches = globFilter(search.glob);
  for await (const entry of browse(search.start, environment)) {
    if (!entry.isFolder && !entry.ignored && matches(entry.path)) yield entry;
  }
}

async function linesOf(file: ReadableFile): Promise<string[]> {
  const bytes = await readBytes(file);
  const text = decodeText(bytes, detectEncoding(bytes, file.path));
  return text ? text.replace(/^\ufeff|\r?\n$/g, '').split(/\r?\n/) : [];
}
