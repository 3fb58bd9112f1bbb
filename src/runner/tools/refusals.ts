// Tells the agent which of its writes the kernel refused, and what it owns instead.
import { existsSync } from 'node:fs';
import { type CommandResult, NOT_EXECUTABLE, PERMISSION_ERROR } from '../../protocol/command.js';
import { someOf } from '../../protocol/wording.js';
import type { AgentEnvironment } from '../agent/environment.js';
import { locate, type ResolvedPath } from './paths.js';

const MAX_LINES = 20;
const MAX_WORDS = 50;

/** The unowned paths that a command seems to have been refused, or undefined if it met no refusal. */
export async function findRefusal(
  command: string,
  { exitCode, stdout, stderr }: Pick<CommandResult, 'exitCode' | 'stdout' | 'stderr'>,
  environment: Pick<AgentEnvironment, 'root' | 'ownership'>,
): Promise<string[] | undefined> {
  if (exitCode === NOT_EXECUTABLE) return undefined;
  // A command that succeeds and prints these words to stdout is most likely showing a file.
  const outputs = exitCode !== 0 || command.includes('2>&1') ? [stderr, stdout] : [stderr];
  const lines = outputs
    .flatMap((output) => output.toString().split('\n'))
    .filter((line) => PERMISSION_ERROR.test(line));
  if (lines.length === 0) return undefined;

  const locateAll = (paths: string[]): Promise<ResolvedPath[]> =>
    Promise.all(
      paths
        .filter((path) => path && !path.includes('\0'))
        .slice(0, MAX_WORDS)
        .map((path) => locate(path, environment)),
    );
  const isProtected = ({ owned, path, absolute }: ResolvedPath): boolean =>
    !owned && path !== '.' && existsSync(absolute);
  const words = await locateAll(command.split(/[\s'"<>|&;()]+/).reverse());
  const paths = new Set<string>();
  for (const line of lines.slice(0, MAX_LINES)) {
    const named = await locateAll(namedPaths(line.slice(0, 1000)));
    if (named.length > 0 && named.every(({ owned }) => owned)) continue;
    // `sed -i` names only its temporary file, so the command's own words are the second guess.
    const target =
      named.find(isProtected) ??
      words.find((word) => word.inside && isProtected(word)) ??
      named.find(({ owned }) => !owned);
    if (target) paths.add(target.path);
  }
  return [...paths];
}

function namedPaths(line: string): string[] {
  const quoted = [...line.matchAll(/(?<!\w)['"‘]([^'"’]+)['"’]/g)].map((match) => match[1]!);
  if (quoted.length > 0) return quoted.reverse();
  const before = line.slice(0, line.search(PERMISSION_ERROR));
  return [/(?:: cannot \w+ |: )([^:]+): $/.exec(before)?.[1] ?? ''];
}

export function describeOwned(owns: readonly string[]): string {
  return owns.length > 0 ? `You own only: ${someOf(owns, 50)}.` : 'You own no files.';
}

export function adviseOnRefusal(owns: readonly string[], { mayAsk }: AgentEnvironment): string {
  const remedy = mayAsk ? 'call request_access, or else give_up' : 'say so in your summary';
  return `${describeOwned(owns)} No other way of writing will work. If the plan needs this change, ${remedy}.`;
}
