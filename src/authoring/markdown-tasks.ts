/** Splits a Markdown plan into tasks by its structure: spec-kit's phases, Kiro's checklist, headings or list items. */
import { Lexer, type Token, type Tokens } from 'marked';
import { UsageError } from '../core/errors.js';
import { lineBreaksIn } from '../core/text.js';
import { boxOf, firstLineOf, type Line, linesOf } from './plan-lines.js';

export type PlanFormat = 'spec-kit' | 'kiro' | 'superpowers' | 'prose';

export interface PlanTask {
  title: string;
  /** The 2 of "Task 2: …" or "2. …". */
  number?: string;
  /** The word before the number, in lower case. */
  unit?: string;
  /** The number of the phase that the task is a part of. */
  phase?: string;
  /** The task as written. */
  text: string;
  lines: Line[];
  isDone: boolean;
  /** A section such as "Verification" after the tasks. It counts only if it holds a command. */
  isAppendix?: boolean;
}

export interface Plan {
  format: PlanFormat;
  title?: string;
  /** The sections that are not tasks, for every task's agent to read. */
  background: string;
  backgroundLines: Line[];
  tasks: PlanTask[];
}

/** A heading with all that is below it. */
interface Section {
  title: string;
  tokens: Token[];
  parents: Section[];
  depth: number;
}

interface Split {
  tasks: PlanTask[];
  /** The tokens that the tasks were made from. */
  used: Token[];
}

/** A line in a hundred lists or quotes. The parser reads the text again for each level. */
const DEEPLY_NESTED = /^(?:(?:[ \t]*(?:>|[-+*] |\d{1,9}[.)] )){100}|[ \t]{200,}(?:[-+*]|\d{1,9}[.)]) )/m;
const LABELLED = /^(?:(?:task|step|stream)\s*#?[A-Z]?\d|T\d{3}\b)/i;
const PHASE = /^(?:phase|stage|milestone|sprint|week|part|chunk|pr)\s*#?(?:[A-Z]?\d|[A-Z]\b)/i;
const NUMBER =
  /^(?:(task|step|stream|phase|stage|milestone|sprint|week|part|chunk|pr|t(?=\d{3}))\s*#?([a-z]?\d+(?:\.\d+)*[a-z]?|(?<=\s)[a-z](?=\s*[:.–—-]))\b|(\d+(?:\.\d+)+(?=\s)|\d+(?:\.\d+)*(?=[.):])))[\s.):–—-]*/i;
export const SPEC_KIT_ID = /^\[?(T\d{3,4}[a-z]?)\b/;
const KIRO_NUMBER = /^(\d+)(?:\\?\.\s|(?:\.\d+)+\.?\s)/;
/** A heading that only groups the tasks below it. */
const CONTAINER =
  /^((implementation|development|detailed|proposed|recommended|execution) )?(tasks?|steps|streams|phases|changes|deliverables|implementation|plan|to ?do|work)( list| plan| breakdown| decomposition| items)?:?$/i;
const BACKGROUND =
  /^((project|executive|technical|implementation|design|key|current|global|additional) )?(overview|summary|introduction|background|context|motivation|problem( statement)?|(non-)?goals?|objectives?|scope|architecture|tech(nology)? stack|notes?|risks?( (and|&) \w+| \w+tions?)?|references|out of scope|open questions|(table of )?contents|assumptions|constraints|decisions|prerequisites|state|status|timeline|strategy|(success|acceptance) (criteria|metrics)( by \w+)?|(file|project|directory) (structure|map)|dependencies (and|&) execution order|future \w+|appendix.*|self-review.*):?$/i;
const CLOSING_SECTION =
  /^((final|full|overall) )?(verification|validation|checks?)( (steps|plan|checklist|commands))?:?$|^(definition of done|done when):?$/i;
const DONE_TITLE = /✅|✔|\[x\]|^~~|[([]\s*(done|completed?)\s*[)\]]|[-–—:]\s*(done|completed?)$/i;
const DONE_STATUS = /^status:\W*(done|completed?|finished)\b/i;

export function readTasks(markdown: string): Plan {
  const text = markdown
    .replace(/\r\n?/g, '\n')
    .replaceAll('\u00a0', ' ')
    .replace(/^---\n+\w+:[^]*?\n---\n/, '');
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
    !LABELLED.test(titleOf(first.text)) &&
    (headings.length > 1 || first.depth === 1) &&
    headings.slice(1).every(({ depth }) => depth > first.depth);
  const body = tokens.filter((token) => !isTitled || token !== first);
  const sections = sectionsOf(body);

  const { format, tasks, used } = split(body, sections);
  const taken = new Set(used);
  const rest = body.filter(
    (token) => !taken.has(token) && !(isHeading(token) && CONTAINER.test(titleOf(token.text))),
  );
  const afterTasks = new Set(body.slice(body.findLastIndex((token) => taken.has(token)) + 1));
  const closing = sections.filter(
    (section) => CLOSING_SECTION.test(section.title) && afterTasks.has(section.tokens[0]!),
  );
  const appendices = tasks.length > 0 ? bySection(outermost(closing)).tasks : [];
  return {
    format,
    title: isTitled ? plain(first.text) : undefined,
    background: rawOf(rest),
    backgroundLines: linesOf(rest),
    tasks: [...tasks, ...appendices.map((task) => ({ ...task, isAppendix: true }))],
  };
}

/** Tries the most telling structure first. */
function split(body: Token[], all: Section[]): Split & { format: PlanFormat } {
  const holdsSpecKit = (tokens: Token[]): boolean => hasItem(tokens, SPEC_KIT_ID);
  const sections = all.filter(({ title }) => !CONTAINER.test(title));
  if (holdsSpecKit(body)) {
    const holders = sections.filter(({ tokens }) => holdsSpecKit(tokens));
    // A heading above several phases only groups them.
    const groups = new Set(
      holders.filter(({ title }) => PHASE.test(title)).flatMap(({ parents }) => parents),
    );
    const phases = outermost(holders.filter((each) => PHASE.test(each.title) || !groups.has(each)));
    const found = phases.length > 0 ? bySection(phases) : byItem(body.filter((each) => holdsSpecKit([each])));
    return { format: 'spec-kit', ...found };
  }

  const isBackground = ({ title }: Section): boolean => BACKGROUND.test(title) || CLOSING_SECTION.test(title);
  const foreground = sections.filter((section) => ![section, ...section.parents].some(isBackground));
  const labelled = outermost(sections.filter(({ title }) => LABELLED.test(title)));
  if (labelled.length === 0 && hasItem(body, KIRO_NUMBER))
    return {
      format: 'kiro',
      ...byItem(
        body.filter((token) => hasItem([token], KIRO_NUMBER)),
        true,
      ),
    };

  const groups = new Set(labelled.flatMap(({ parents }) => parents));
  const phases = foreground.filter((section) => PHASE.test(section.title) && !groups.has(section));
  const numbered = new Set([...labelled, ...phases]);
  if (numbered.size > 0) {
    const found = bySection(outermost(sections.filter((section) => numbered.has(section))));
    const has = (pattern: RegExp): boolean =>
      found.tasks.some(({ lines }) => lines.some(({ text }) => pattern.test(text)));
    const isSuperpowers =
      body.some(({ raw }) => raw.includes('superpowers:')) || (has(/^Files:/) && has(/^Step \d+:/));
    return { format: isSuperpowers ? 'superpowers' : 'prose', ...found };
  }

  // Where a heading such as "Tasks" says where the tasks are, the other sections are not tasks.
  const containers = all.filter(({ title, parents }) => CONTAINER.test(title) && parents.length === 0);
  const contained = foreground.filter(({ parents }) => containers.includes(parents[0]!));
  if (contained.length > 0) return { format: 'prose', ...bySection(outermost(contained)) };
  const listed = containers.flatMap(({ tokens }) => tokens).filter(isList);
  if (listed.length > 0) return { format: 'prose', ...byItem(listed) };
  if (foreground.length > 0) return { format: 'prose', ...bySection(outermost(foreground)) };
  const inBackground = new Set(sections.flatMap(({ tokens }) => tokens));
  return { format: 'prose', ...byItem(body.filter((token) => !inBackground.has(token))) };
}

function sectionsOf(tokens: Token[]): Section[] {
  const sections: Section[] = [];
  let open: Section[] = [];
  for (const token of tokens) {
    if (isHeading(token)) {
      const parents = open.filter(({ depth }) => depth < token.depth);
      const section = { title: titleOf(token.text), tokens: [], parents, depth: token.depth };
      sections.push(section);
      open = [...parents, section];
    }
    for (const section of open) section.tokens.push(token);
  }
  return sections;
}

function outermost(sections: Section[]): Section[] {
  const chosen = new Set(sections);
  return sections.filter(({ parents }) => !parents.some((parent) => chosen.has(parent)));
}

function bySection(sections: Section[]): Split {
  const tasks = sections.map(({ title, tokens, parents }): PlanTask => {
    const lines = linesOf(tokens);
    const isMarked =
      DONE_TITLE.test(plain((tokens[0] as Tokens.Heading).text)) ||
      lines.some(({ text }) => DONE_STATUS.test(text));
    const isDone = allTicked(lines) ?? isMarked;
    const phase = parents.findLast((parent) => PHASE.test(parent.title));
    return {
      ...numberAndTitle(title),
      phase: phase && numberAndTitle(phase.title).number,
      text: rawOf(tokens),
      lines,
      isDone,
    };
  });
  return { tasks, used: sections.flatMap(({ tokens }) => tokens) };
}

/** Kiro may list the subtask 2.1 beside the task 2 and not inside it, so `joinsSubtasks` puts them together. */
function byItem(tokens: Token[], joinsSubtasks = false): Split {
  const lists = tokens.filter(isList);
  const groups: { major?: string; items: Tokens.ListItem[] }[] = [];
  for (const item of lists.flatMap(({ items }) => items)) {
    if (!/[\p{L}\p{N}]/u.test(item.text)) continue;
    const [number, major] = KIRO_NUMBER.exec(plain(firstLineOf(item))) ?? [];
    const last = groups.at(-1);
    const isSubtask = number === undefined ? !boxOf(item) : /\.\d/.test(number) && major === last?.major;
    if (joinsSubtasks && last && isSubtask) last.items.push(item);
    else groups.push({ major, items: [item] });
  }
  const tasks = groups.map(({ items }): PlanTask => {
    const first = items[0]!;
    const lines = linesOf([{ ...lists[0]!, items }]);
    const named = numberAndTitle(plain(firstLineOf(first)));
    // A ticked subtask does not finish an item that has no box of its own.
    const isDone = boxOf(first) !== undefined && allTicked(lines) === true;
    const text = boxOf(first) ? items.map(({ raw }) => raw.trimEnd()).join('\n') : first.text.trim();
    return { ...named, number: named.number ?? /^\s*(\d+)/.exec(first.raw)?.[1], text, lines, isDone };
  });
  return { tasks, used: lists };
}

/** Undefined without a checkbox. Optional subtasks, and spec-kit's boxes that are no tasks, keep no task open. */
function allTicked(lines: Line[]): boolean | undefined {
  const boxes = lines.filter(({ box }) => box);
  if (boxes.length === 0) return undefined;
  const withId = boxes.filter(({ text }) => SPEC_KIT_ID.test(text));
  const counted = withId.length > 0 ? withId : boxes;
  return counted.some(({ box }) => box === 'ticked') && counted.every(({ box }) => box !== 'open');
}

function numberAndTitle(heading: string): Pick<PlanTask, 'title' | 'number' | 'unit'> {
  const match = NUMBER.exec(heading);
  const title = heading.replace(NUMBER, '').replace(/^(?:(?:\[(?:P|US\d+)\]|\(P\))\s*)+/, '');
  return { title: title || heading, number: match?.[2] ?? match?.[3], unit: match?.[1]?.toLowerCase() };
}

function hasItem(tokens: Token[], start: RegExp): boolean {
  return tokens
    .filter(isList)
    .some(({ items }) => items.some((item) => boxOf(item) && start.test(plain(firstLineOf(item)))));
}

const isHeading = (token: Token): token is Tokens.Heading => token.type === 'heading';
const isList = (token: Token): token is Tokens.List => token.type === 'list';
const plain = (text: string): string => text.replace(/[*`]/g, '').trim();
/** Without a checkbox or an emoji in front. */
const titleOf = (heading: string): string => plain(heading).replace(/^(\[[ xX]\])?[^\p{L}\p{N}.]*(?=.)/u, '');
const rawOf = (tokens: Token[]): string =>
  tokens
    .map(({ raw }) => raw)
    .join('')
    .trim();
