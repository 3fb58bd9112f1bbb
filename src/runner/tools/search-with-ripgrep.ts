import { DEFAULT_RULES } from '../../protocol/ignore-rules.js';
import { shellQuote } from '../../protocol/shell-quote.js';
import type { AgentEnvironment } from '../agent/environment.js';
import { MAX_MATCH_CHARS, MAX_MATCHES, SEARCH_TIMEOUT_MS, type Search, type SearchResult } from './search.js';
import { CommandError } from './tool.js';

const COMMAND_NOT_FOUND = 127;

/** Undefined where the image has no `rg`. */
export async function searchWithRipgrep(
  search: Search,
  environment: AgentEnvironment,
): Promise<SearchResult | undefined> {
  const words = [
    ...'rg --no-config --hidden --no-require-git --no-messages --crlf --sort=path'.split(' '),
    ...'--line-number --with-filename --no-heading --color=never --max-columns-preview'.split(' '),
    `--max-columns=${MAX_MATCH_CHARS}`,
    ...(search.literal ? ['--fixed-strings'] : []),
    ...(search.ignoreCase ? ['--ignore-case'] : []),
    ...(search.glob ? [`--glob=${search.glob}`] : []),
    '--glob=!.git',
    '--ignore-file=/dev/stdin',
    '--regexp',
    search.pattern,
    '--',
    search.start.inside ? `./${search.start.path}` : search.start.path,
  ];
  const { exitCode, stdout, stderr, timedOut } = await environment.shell(
    `command -v rg >/dev/null || exit ${COMMAND_NOT_FOUND}; ` +
      `printf '%s\\n' ${shellQuote(DEFAULT_RULES)} | ${words.map(shellQuote).join(' ')} | head -n ${MAX_MATCHES + 1}`,
    { timeoutMs: SEARCH_TIMEOUT_MS, maxOutputBytes: 1024 * 1024 },
  );
  if (exitCode === COMMAND_NOT_FOUND) return undefined;
  if (stdout.length === 0 && stderr.length > 0 && !timedOut) {
    throw new CommandError(
      `${stderr.toString().trim()}\nTo search for plain text, set literal to true.`,
      'BAD_PATTERN',
    );
  }
  const lines = stdout.toString().split(/\r?\n/).filter(Boolean);
  return { matches: lines.map((line) => line.replace(/^(\.\/)+/, '')), timedOut };
}
