// The message that opens a conversation: the plan, the stream's paths and the content of its files.
import { stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import type { AgentTask } from '../../protocol/agent.js';
import { expandBraces, hasWildcard, matchPaths } from '../../protocol/path-pattern.js';
import { headAndTail, someOf } from '../../protocol/wording.js';
import { fileError } from '../tools/errors.js';
import { browse, locate } from '../tools/paths.js';
import { readLines } from '../tools/read-file.js';
import type { AgentEnvironment } from './environment.js';

const MAX_SUMMARY_CHARS = 4000;
const MAX_FILES_SHOWN = 40;
const MAX_CHARS_PER_FILE = 24_000;
const MAX_CHARS_OF_FILES = 100_000;
/** A pattern that matches more is broad: the plan may need any of its files, or none. */
const MAX_FILES_OF_PATTERN = 10;
const MAX_NAMES_OF_PATTERN = 50;
const MAX_NAMES = 200;

export async function firstMessage(
  task: AgentTask,
  environment: AgentEnvironment,
  { withFiles = true } = {},
): Promise<string> {
  const dependencies = task.dependencies.map(
    ({ id, summary, filesChanged }) =>
      `## ${id}\n${headAndTail(summary, MAX_SUMMARY_CHARS)}\nChanged: ${someOf(filesChanged, 50) || 'nothing'}`,
  );
  const { instructions = [], outline = '', streams = [], checks = [], reach = [] } = task.briefing ?? {};
  const sections = {
    [`Plan for stream ${task.streamId}`]: task.plan.trim(),
    'You own': bullets(task.owns) || 'No files.',
    'To read, not to change': bullets(task.reads),
    'Verify commands': bullets(task.verify),
    'Checks that your change must pass': bullets(checks),
    'Your sandbox': bullets([...reach, ...(task.notes ?? [])]),
    "The project's instructions, of which a deeper folder's prevail in that folder": instructions
      .map(({ path, text }) => `<instructions path=${JSON.stringify(path)}>\n${text}\n</instructions>`)
      .join('\n'),
    'The project': outline,
    'Other streams, and what they own': bullets(streams),
    'Finished streams, whose changes are in the workspace': dependencies.join('\n\n'),
    'Files, with line numbers': withFiles ? await showFiles([...task.owns, ...task.reads], environment) : '',
  };
  const filled = Object.entries(sections).filter(([, body]) => body);
  return filled.map(([title, body]) => `# ${title}\n${body}`).join('\n\n');
}

function bullets(items: string[]): string {
  return items.map((item) => `- ${item}`).join('\n');
}

/** The content of the files named one by one, then that of each pattern's few files. A broad pattern is only listed. */
async function showFiles(patterns: readonly string[], environment: AgentEnvironment): Promise<string> {
  const { named, globs } = await splitNamesFromGlobs(patterns, environment.root);
  const shown = new Map<string, string>();
  let room = MAX_CHARS_OF_FILES;
  for (const path of named.slice(0, MAX_FILES_SHOWN)) {
    if (room <= 0) break;
    shown.set(path, await contentOf(path, Math.min(room, MAX_CHARS_PER_FILE), environment));
    room -= shown.get(path)!.length;
  }
  const unshown = named.slice(shown.size);
  const listings = unshown.length > 0 ? [`Not shown, for lack of room: ${someOf(unshown, MAX_NAMES)}`] : [];

  let namesLeft = MAX_NAMES;
  for (const glob of globs) {
    const { files, outline } = await matchesOf(glob, environment);
    const fresh = files.filter((path) => !shown.has(path));
    const isNarrow = files.length <= MAX_FILES_OF_PATTERN && shown.size + fresh.length <= MAX_FILES_SHOWN;
    const contents = await Promise.all(
      (isNarrow ? fresh : []).map((path) => contentOf(path, MAX_CHARS_PER_FILE, environment)),
    );
    const chars = contents.join('').length;
    if (isNarrow && chars <= Math.max(0, room)) {
      fresh.forEach((path, index) => shown.set(path, contents[index]!));
      room -= chars;
    } else if (namesLeft > 0) {
      const names = outline.slice(0, Math.min(namesLeft, MAX_NAMES_OF_PATTERN));
      namesLeft -= names.length;
      const more = names.length < outline.length ? ' and more' : '';
      listings.push(`Not shown, so read what you need of ${glob}: ${names.sort().join(', ')}${more}`);
    }
  }
  const blocks = Array.from(
    shown,
    ([path, content]) => `<file path=${JSON.stringify(path)}>\n${content}</file>`,
  );
  // This cuts nothing. It only mends the surrogate pairs that cutting a long line has split.
  return headAndTail([...blocks, ...listings].join('\n'), Infinity);
}

/** A folder counts as a glob. A path where nothing exists yet counts as a named file. */
async function splitNamesFromGlobs(
  patterns: readonly string[],
  root: string,
): Promise<{ named: string[]; globs: string[] }> {
  const named = new Set<string>();
  const globs = new Set<string>();
  for (const pattern of patterns.flatMap((each) => (hasWildcard(each) ? each : expandBraces(each)))) {
    if (hasWildcard(pattern) || pattern.endsWith('/')) globs.add(pattern);
    else if ((await stat(resolve(root, pattern)).catch(() => undefined))?.isDirectory())
      globs.add(`${pattern}/`);
    else named.add(pattern);
  }
  return { named: [...named], globs: [...globs] };
}

/** The shallowest matches, up to where both lists are known to be too long. The outline also has whole folders. */
async function matchesOf(
  glob: string,
  environment: AgentEnvironment,
): Promise<{ files: string[]; outline: string[] }> {
  const matcher = matchPaths([glob]);
  const files: string[] = [];
  const outline: string[] = [];
  const root = await locate('.', environment);
  for await (const entry of browse(root, environment, ({ path }) => matcher.reachesInto(path))) {
    if (entry.ignored || !matcher.matches(entry.path)) continue;
    if (!entry.isFolder) {
      files.push(entry.path);
      outline.push(entry.path);
    } else if (matcher.coversFolder(entry.path)) outline.push(`${entry.path}/`);
    if (files.length > MAX_FILES_OF_PATTERN && outline.length > MAX_NAMES_OF_PATTERN) break;
  }
  return { files, outline };
}

async function contentOf(path: string, maxChars: number, environment: AgentEnvironment): Promise<string> {
  return readLines(await locate(path, environment), { maxChars }).catch((error: unknown) => {
    const { code, message } = fileError(error, path);
    return code === 'NOT_FOUND' ? '[Does not exist yet.]\n' : `[${message}]\n`;
  });
}
