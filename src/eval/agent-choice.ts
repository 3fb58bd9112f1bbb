// Reads which agents `eval run` is to try, and describes each so that its run can be repeated.
import { existsSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join, relative, resolve } from 'node:path';
import { packageVersion } from '../core/directories.js';
import { UsageError } from '../core/errors.js';
import { shortDigest } from '../core/files.js';
import { readInput } from '../core/input-file.js';
import { decodeText, printableLine } from '../core/text.js';
import { chooseAgent } from '../manifest/agent-choice.js';
import { AGENT_NAMES } from '../protocol/outside-agents/catalog.js';
import type { Experiment } from './result.js';
import type { AgentSettings } from './testbed/tasks.js';

export const ORACLE = 'oracle';
export const BUILT_IN = 'built-in';

const MAX_GRAPH = { files: 200, bytes: 1024 * 1024 };
const RELATIVE_IMPORT = /\b(?:from|import)\s*\(?\s*['"](\.{1,2}\/[^'"\n]+)['"]/g;
const SOURCE_ENDINGS = ['.ts', '.mts', '.js', '.mjs'];

export interface AgentChoice {
  /** Names its folder and its predictions, together with the model. */
  label: string;
  identity: Experiment['agent'];
  settings: Pick<AgentSettings, 'program' | 'graph' | 'command'>;
}

/** `typed` is what `--agent` was given. */
export async function namedAgent(typed: string, root: string): Promise<AgentChoice> {
  if (typed === ORACLE || typed === BUILT_IN)
    return { label: typed, identity: { name: typed, version: packageVersion() }, settings: {} };
  const stat = (path: string) => statSync(resolve(root, path), { throwIfNoEntry: false });
  const chosen = chooseAgent(typed, { stat }, (cause) => {
    const names = [BUILT_IN, ...AGENT_NAMES, ORACLE].join(', ');
    throw new UsageError(
      printableLine(
        `${cause} Give --agent one of ${names}, NAME@1.2.3, or a file with a graph. For any other program, use --agent-command.`,
      ),
    );
  });
  const program = chosen?.program;
  if (program) return { label: typed, identity: program, settings: { program } };
  const graph = await readGraph(resolve(root, typed));
  const name = basename(typed);
  return {
    label: name,
    identity: { name, version: shortDigest(JSON.stringify(graph)) },
    settings: { graph },
  };
}

export function commandAgent(command: string): AgentChoice {
  if (command.trim() === '') throw new UsageError('--agent-command is empty. Give a shell command.');
  const version = shortDigest(command);
  const identity = { name: 'command', version, command };
  return { label: `command-${version.slice(0, 6)}`, identity, settings: { command } };
}

/** The graph's file and the source files that it imports, since a task's container holds none of the user's project. */
async function readGraph(entry: string): Promise<NonNullable<AgentSettings['graph']>> {
  const texts = new Map<string, string>();
  const limit = { maxBytes: MAX_GRAPH.bytes, remedy: 'Give --agent the source file of a graph.' };
  const files = new Set([existsSync(entry) ? realpathSync(entry) : entry]);
  for (const file of files) {
    if (files.size > MAX_GRAPH.files)
      throw new UsageError(`${printableLine(entry)} imports over ${MAX_GRAPH.files} files. Bundle it first.`);
    const text = decodeText(await readInput(file, limit), file);
    texts.set(file, text);
    for (const [, specifier = ''] of text.matchAll(RELATIVE_IMPORT)) {
      const bare = join(dirname(file), specifier).replace(/\.m?[jt]s$/, '');
      for (const path of SOURCE_ENDINGS.map((ending) => bare + ending)) if (existsSync(path)) files.add(path);
    }
  }
  const [first = ''] = files;
  let top = dirname(first);
  while ([...files].some((file) => relative(top, file).startsWith('../'))) top = dirname(top);
  return {
    entry: relative(top, first),
    files: Object.fromEntries(Array.from(texts, ([file, text]) => [relative(top, file), text])),
  };
}
