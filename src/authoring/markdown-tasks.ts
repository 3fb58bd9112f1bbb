/** Splits a Markdown plan into tasks, and reads each task's files, checks and dependencies from its words. */
import { Lexer, type Token, type Tokens } from 'marked';
import { UsageError } from '../core/errors.js';
import { lineBreaksIn } from '../core/text.js';
import type { ProjectFiles } from '../manifest/project-files.js';

export interface PlanTask {
  title: string;
  /** The 2 of "Task 2: …" or "2. …". */
  number?: string;
  /** The task as written. */
  text: string;
  tokens: Token[];
}

interface Plan {
  title?: string;
  /** The sections that are not tasks, for every task's agent to read. */
  background: string;
  tasks: PlanTask[];
}

export interface TaskFacts {
  owns: string[];
  reads: string[];
  verify: string[];
  /** What follows each "depends on" or "after". A required one must name a task. */
  references: { text: string; isRequired: boolean }[];
}

interface Line {
  text: string;
  isCode?: boolean;
  endsList?: boolean;
}

/** A line in a hundred lists or quotes. The parser reads the text again for each level. */
const DEEPLY_NESTED = /^(?:(?:[ \t]*(?:>|[-+*] |\d{1,9}[.)] )){100}|[ \t]{200,}(?:[-+*]|\d{1,9}[.)]) )/m;
const LABELLED = /^(?:task|step|stream)\s*#?\d/i;
const NUMBER =
  /^(?:(?:task|step|stream|phase)\s*#?(\d+(?:\.\d+)*[a-z]?)\b|(\d+(?:\.\d+)*)(?=[.):]))[\s.):–—-]*/i;
/** A heading that only groups the tasks below it. */
const CONTAINER = /^(tasks|steps|streams|deliverables|implementation|plan|to ?do)( list| plan)?:?$/i;
const BACKGROUND =
  /^(overview|summary|introduction|background|context|(non-)?goals?|architecture|tech stack|notes?|risks|references|out of scope|open questions|(table of )?contents):?$/i;

const WRITES =
  'creat(?:es?|ing)|modif(?:y|ies|ying)|add(?:s|ing)?|updat(?:es?|ing)|edit(?:s|ing)?|chang(?:es?|ing)|(?:re)?writ(?:es?|ing)|implements?|deletes?|removes?|renames?|moves?|extends?|fix(?:es)?|refactors?|replaces?|owns|(?:files?|tests?|new)(?=:)';
const READS =
  "reads?|imports?|importing|see|uses?|using|from|like|follows?|following|references?|based on|(?:not|never|without|don['’]t) \\w+";
/** A verb, a code span, or a bare word with a slash or an extension. */
const MENTION = new RegExp(
  `(?<![\\w./-])(?:(${READS})|(${WRITES}))(?![\\w/-]|\\.\\w)|\`([^\`]+)\`|(?<![\\w./\\\\:@~-])([\\w.*-]+(?:[/\\\\.][\\w.*-]*)+)`,
  'gi',
);
const FILE_NAME =
  /\.([cm]?[jt]sx?|json|ya?ml|toml|md|txt|py|go|rs|rb|java|kt|c|h|cpp|cs|php|sh|sql|s?css|html|vue|svelte|prisma)$|^(Dockerfile|Makefile)$/;
/** Names that look like files, and are not. */
const PRODUCT_NAME = /^(node|next|vue|nuxt|express|react|three|chart|d3)\.js$/i;
const CHECK =
  /^((npm|pnpm|yarn|bun)( run)? (test|lint|build|typecheck|check)|(npx )?(vitest|jest|tsc|eslint)|node --test|(python3? -m )?(pytest|unittest|mypy)|ruff check|go (test|vet|build)|cargo (test|check|clippy)|make (test|check))(?![\w.])/;
const VERIFY_LABEL = /^(verify|verification)( with)?:/i;
const REFERENCE =
  /\b(?:(depends? on|deps:|dependencies:|blocked by)|after|requires):?\s*(.+?)(?=\.\s|\.?$)/gi;

/** A task for each task heading or, where there is none, for each top-level list item. */
export function readTasks(markdown: string): Plan {
  const text = markdown
    .replace(/\r\n?/g, '\n')
    .replaceAll('\u00a0', ' ')
    .replace(/^---\n\w+:[^]*?\n---\n/, '');
  const deep = text.search(DEEPLY_NESTED);
  if (deep !== -1)
    throw new UsageError(
      `Line ${lineBreaksIn(text.slice(0, deep)) + 1} of the plan is nested too deeply. Remove the nesting.`,
    );
  // Only the blocks are needed, and reading the emphasis and links within them can take quadratic time.
  const tokens = new Lexer().blockTokens(text);
  const headings = tokens.filter(isHeading);
  const [first] = headings;
  const isTitled =
    first &&
    !LABELLED.test(plain(first.text)) &&
    (headings.length > 1 || first.depth === 1) &&
    headings.slice(1).every(({ depth }) => depth > first.depth);
  const starts = taskHeadings(headings.slice(isTitled ? 1 : 0));
  const body = tokens.filter((token) => !isTitled || token !== first);
  const { tasks, rest } = starts.size > 0 ? bySection(body, starts) : byListItem(body);
  const background = rest.filter((token) => !isHeading(token) || !CONTAINER.test(plain(token.text)));
  return { title: isTitled ? plain(first.text) : undefined, background: rawOf(background), tasks };
}

function taskHeadings(headings: Tokens.Heading[]): Set<Token> {
  const labelled = headings.filter(({ text }) => LABELLED.test(plain(text)));
  let backgroundDepth = Infinity;
  const others = headings.filter(({ text, depth }) => {
    if (depth <= backgroundDepth) backgroundDepth = BACKGROUND.test(plain(text)) ? depth : Infinity;
    return backgroundDepth === Infinity && !CONTAINER.test(plain(text));
  });
  const candidates = labelled.length > 0 ? labelled : others;
  const depth = Math.min(...new Set(candidates.map((heading) => heading.depth)));
  return new Set(candidates.filter((heading) => heading.depth === depth));
}

function bySection(tokens: Token[], starts: Set<Token>): { tasks: PlanTask[]; rest: Token[] } {
  const sections: { heading: Tokens.Heading; body: Token[] }[] = [];
  const rest: Token[] = [];
  let open: (typeof sections)[number] | undefined;
  for (const token of tokens) {
    if (isHeading(token) && starts.has(token)) {
      open = { heading: token, body: [] };
      sections.push(open);
    } else if (isHeading(token) && open && token.depth <= open.heading.depth) open = undefined;
    (open?.body ?? rest).push(token);
  }
  return { tasks: sections.map(({ heading, body }) => taskOf(heading.text, rawOf(body), body)), rest };
}

function byListItem(tokens: Token[]): { tasks: PlanTask[]; rest: Token[] } {
  const tasks: PlanTask[] = [];
  const rest: Token[] = [];
  let inBackground = false;
  for (const token of tokens) {
    if (isHeading(token)) inBackground = BACKGROUND.test(plain(token.text));
    if (token.type !== 'list' || inBackground) rest.push(token);
    else
      for (const item of (token as Tokens.List).items) {
        const task = taskOf(item.text.split('\n', 1)[0]!, item.text.trim(), item.tokens);
        tasks.push({ ...task, number: task.number ?? /^\s*(\d+)/.exec(item.raw)?.[1] });
      }
  }
  return { tasks, rest };
}

function taskOf(heading: string, text: string, tokens: Token[]): PlanTask {
  const title = plain(heading);
  const match = NUMBER.exec(title);
  return { title: title.replace(NUMBER, '') || title, number: match?.[1] ?? match?.[2], text, tokens };
}

const isHeading = (token: Token): token is Tokens.Heading => token.type === 'heading';
const plain = (text: string): string => text.replace(/[*`]/g, '').trim();
const rawOf = (tokens: Token[]): string =>
  tokens
    .map(({ raw }) => raw)
    .join('')
    .trim();

/** What a task's own words say about its files, its checks and its place in the order. */
export function inferTask(task: PlanTask, files: ProjectFiles): TaskFacts {
  const facts: TaskFacts = { owns: [], reads: [], verify: [], references: [] };
  // A label on a line of its own, such as "Files:", holds for the lines below it.
  let label = '';
  for (const { text, isCode, endsList } of linesOf(task.tokens)) {
    if (isCode) {
      const command = text.replace(/^\$ /, '');
      if (!command.startsWith('#') && (CHECK.test(command) || VERIFY_LABEL.test(label)))
        facts.verify.push(command);
    } else if (/^[\w ]{1,20}:$/.test(text)) label = text;
    else readLine(/^[\w ]{1,20}:/.test(text) ? text : `${label} ${text}`.trim(), facts, files);
    if (endsList) label = '';
  }
  const owns = [...new Set(facts.owns)];
  const reads = [...new Set(facts.reads)].filter((path) => !owns.includes(path));
  return { ...facts, owns, reads, verify: [...new Set(facts.verify)] };
}

function linesOf(tokens: Token[]): Line[] {
  return tokens.flatMap((token): Line[] => {
    const end = { text: '', endsList: true };
    if (token.type === 'list')
      return [...(token as Tokens.List).items.flatMap((item) => linesOf(item.tokens)), end];
    if (token.type === 'html') return [];
    const isCode = token.type === 'code';
    if (isCode && !/^(|sh|bash|shell|console)$/.test((token as Tokens.Code).lang ?? '')) return [end];
    const source = 'text' in token ? String(token.text) : token.raw;
    const lines = (isCode ? source.replaceAll('\\\n', ' ') : source)
      .split('\n')
      .map((line) => (isCode ? line : line.replace(/(`[^`]*`)|\*\*/g, '$1')).trim())
      .filter(Boolean)
      .map((text) => ({ text, isCode }));
    if (token.type === 'heading') return [end, ...lines];
    return isCode ? [...lines, end] : lines;
  });
}

function readLine(line: string, facts: TaskFacts, files: ProjectFiles): void {
  if (VERIFY_LABEL.test(line)) {
    const spans = [...line.matchAll(/`([^`]+)`/g)].map((match) => match[1]!);
    const bare = line.replace(VERIFY_LABEL, '').trim();
    const commands = spans.filter((span, index) => index === 0 || CHECK.test(span));
    facts.verify.push(
      ...(CHECK.test(bare) ? [bare] : commands.filter((span) => bare.startsWith('`') || CHECK.test(span))),
    );
    return;
  }
  const bareCommand = /^(?:run|tests?):\s*(.+)/i.exec(line)?.[1];
  if (bareCommand && CHECK.test(bareCommand)) {
    facts.verify.push(bareCommand);
    return;
  }
  for (const [, required, text] of line.matchAll(REFERENCE))
    facts.references.push({ text: text!, isRequired: required !== undefined });
  for (const sentence of line.split(/(?<=[.;])\s+(?=[A-Z])/)) {
    let list = facts.reads;
    for (const [, reads, writes, span, word] of sentence.matchAll(MENTION)) {
      if (reads || writes) list = writes ? facts.owns : facts.reads;
      else if (span && CHECK.test(span)) facts.verify.push(span);
      else {
        const path = (span ?? word!.replace(/(?<!\.)\.+$/, ''))
          .replaceAll('\\', '/')
          .replace(/^\.\/|:\d+(-\d+)?$/g, '');
        if (isPath(path, span !== undefined, files)) list.push(path);
      }
    }
  }
}

function isPath(text: string, isQuoted: boolean, files: ProjectFiles): boolean {
  if (!/\w/.test(text) || /^@|:\/\/|[=<>"'|]/.test(text)) return false;
  const stats = text.split('/').includes('..') ? undefined : files.stat(text.replace(/\/$/, ''));
  if (stats && (stats.isFile() || text.includes('/'))) return true;
  if (/\s/.test(text) && !/^\S+\/.*\.\w+$/.test(text)) return false;
  if (FILE_NAME.test(text)) return !PRODUCT_NAME.test(text) && !/^(res|response)\./.test(text);
  return isQuoted && /^[^/].*\/(.*\.\w+|\*+)?$/.test(text);
}
