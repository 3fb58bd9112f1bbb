/** Gives streams their deps: those that the plan states, those of its format, and those that shared files need. */
import { UsageError } from '../core/errors.js';
import { dependencyOrder } from '../manifest/graph.js';
import { commonPath, patternNames } from '../manifest/overlap.js';
import { type Plan, type PlanTask, SPEC_KIT_ID } from './markdown-tasks.js';

export type NamedTask = PlanTask & { id: string };

export interface OrderedStream {
  id: string;
  task: NamedTask;
  deps: string[];
  /** Normalised patterns. */
  owns: string[];
  reads: string[];
  /** Whether it checks the work of the tasks before it. */
  isClosing: boolean;
}

/** The first group is for words that must be followed by a task. The others may be followed by anything. */
const REFERENCE =
  /\b(?:(depends? (?:up)?on|(?<![a-z] )(?:deps|dependenc(?:y|ies)|depends):|blocked by)|after|once|following|requires?|needs?|builds? (?:up)?on|relies on|waits? for|prerequisites?:):?\s*(?=(.{1,300}?)(?:\.\s|\.?$|\s[-–—]\s|;))/gi;
const DENIED = /\b(not|no|never|n['’]t|without|independent\w*)( \w+)? $|n['’]t $/i;
const NUMBERS =
  /\b(tasks?|steps?|streams?|phases?|stages?|milestones?|parts?|(?:user )?stor(?:y|ies)|US|T(?=\d{3}))\s*#?((?:\d+(?:\.\d+)*[a-z]?\b(?:\s*(?:,? and|,|&|\+|\/|[-–]|to|through)\s*#?(?=\d))?)+)/gi;
const SUBJECT = /^(phase|task|stage|step|user story|US)\s*\d|\(phase \d+\)/i;
const STORY = /\b(?:user story|US)\s*(\d+)/i;
/** Units whose numbers say that one follows another. */
const IN_SEQUENCE = /^(phase|stage|milestone|sprint|week|step)$/;

/** Fills in `deps`. `tasks` also holds those that got no stream. Returns whether two streams change one file. */
export function orderStreams(
  streams: OrderedStream[],
  tasks: NamedTask[],
  plan: Plan,
  notes: string[],
): boolean {
  const graph = new Graph(streams);
  const isOrdered = plan.format !== 'prose';
  const isSequence = isOrdered || tasks.some(({ unit }) => IN_SEQUENCE.test(unit ?? ''));
  const remarks = remarksOn(tasks, plan);
  const stating = new Set<OrderedStream>();
  for (const stream of streams) {
    const { task } = stream;
    const own = task.lines.filter(({ language, isTicked }) => language === undefined && !isTicked);
    const texts = [
      ...own.map(({ text, lead }) => (/^(dependenc|depends|prereq)/i.test(lead) ? `${lead} ${text}` : text)),
      ...remarks.filter((remark) => remark.task === task).map(({ text }) => text),
    ];
    for (const { named, isDeclared } of texts.flatMap((text) =>
      referencesIn(text, task, tasks, isOrdered ? [] : notes),
    )) {
      if (isDeclared || (!isOrdered && named.length > 0)) stating.add(stream);
      // In a plan that is written in order, a later task is only mentioned.
      const deps = named.filter(
        (other) =>
          other !== task &&
          graph.has(other.id) &&
          (!isSequence || isDeclared || tasks.indexOf(other) < tasks.indexOf(task)),
      );
      stream.deps = [...new Set([...stream.deps, ...deps.map(({ id }) => id)])];
    }
  }
  dependencyOrder(streams, (cycle) => {
    const path = [...cycle, cycle[0]!].map(({ id }) => id).join(' → ');
    throw new UsageError(`The plan's tasks depend on each other: ${path}. Remove one of these dependencies.`);
  });

  const isStory = ({ task }: OrderedStream): boolean => plan.format === 'spec-kit' && STORY.test(task.title);
  for (const [index, stream] of streams.entries()) {
    const followsAll =
      stream.isClosing || (isSequence && (plan.format === 'spec-kit' || !stating.has(stream)));
    if (!followsAll) continue;
    for (const earlier of streams.slice(0, index).reverse())
      if (!isStory(stream) || !isStory(earlier)) graph.link(stream, earlier);
  }
  if (
    isSequence &&
    plan.format !== 'spec-kit' &&
    streams.some((stream) => stream.deps.length > 0 && !stating.has(stream) && !stream.isClosing)
  )
    notes.push('The tasks run in the order of the plan. Remove the deps of those that can run side by side.');
  const hasHandover = orderByFiles(dependencyOrder(streams), graph, notes);
  graph.dropRedundantLinks();
  return hasHandover;
}

class Graph {
  readonly #byId: Map<string, OrderedStream>;
  readonly #links: [stream: OrderedStream, dep: OrderedStream][] = [];

  constructor(streams: OrderedStream[]) {
    this.#byId = new Map(streams.map((stream) => [stream.id, stream]));
  }

  has(id: string): boolean {
    return this.#byId.has(id);
  }

  dependsOn(stream: OrderedStream, dep: OrderedStream): boolean {
    const reached = new Set(stream.deps);
    for (const id of reached) {
      if (id === dep.id) return true;
      for (const next of this.#byId.get(id)!.deps) reached.add(next);
    }
    return false;
  }

  /** Adds the dep unless the two are in an order already. Returns whether it did. */
  link(stream: OrderedStream, dep: OrderedStream): boolean {
    if (this.dependsOn(stream, dep) || this.dependsOn(dep, stream)) return false;
    stream.deps.push(dep.id);
    this.#links.push([stream, dep]);
    return true;
  }

  /** Takes back the added deps that follow from others. Those that the plan states stay. */
  dropRedundantLinks(): void {
    for (const [stream, dep] of this.#links) {
      const all = stream.deps;
      stream.deps = all.filter((id) => id !== dep.id);
      if (!this.dependsOn(stream, dep)) stream.deps = all;
    }
  }
}

/** What the plan says about tasks elsewhere, as in "User Story 2 (Phase 4): Depends on US1". */
function remarksOn(tasks: NamedTask[], plan: Plan): { task: NamedTask; text: string }[] {
  return plan.backgroundLines.flatMap(({ text, language }) => {
    const [, subject = '', rest] = /^(.{1,80}?)(?::\s| (?=depends|needs|requires))(.*)/i.exec(text) ?? [];
    if (language !== undefined || !SUBJECT.test(subject)) return [];
    const [task, other] = new Set(tasksNumbered(subject, tasks).flatMap(({ named }) => named));
    // The space keeps the remark from counting as the task's own "Depends on:" line.
    return task && !other ? { task, text: ` ${rest}` } : [];
  });
}

interface Reference {
  named: NamedTask[];
  /** Whether the line is there to state the task's deps, as "Depends on: Task 1" is. */
  isDeclared: boolean;
}

function referencesIn(line: string, task: NamedTask, tasks: NamedTask[], notes: string[]): Reference[] {
  const missing = (what: string): void =>
    void notes.push(`${task.id} depends on "${what}", which names no task. Check its deps.`);
  return [...line.matchAll(REFERENCE)].flatMap(({ 1: required, 2: whole, index }): Reference[] => {
    if (DENIED.test(line.slice(Math.max(0, index - 30), index))) return [];
    const isDeclared = required !== undefined && index === 0;
    // What follows these words is not waited for.
    const text = whole!.split(/\b(?:but|not|no|independent\w*|parallel|before|blocks|may|can)\b/i, 1)[0]!;
    const numbered = tasksNumbered(required && /^#?\d/.test(text) ? `task ${text}` : text, tasks);
    const startsWithNumber = text.search(NUMBERS) === 0;
    if (!required && text.search(NUMBERS) > 40) return [];
    for (const { written, named } of numbered)
      if (named.length === 0 && (required || startsWithNumber)) missing(written);
    const named = numbered.flatMap((each) => each.named);
    if (/^(all|every)( the| of the)? (other|previous|earlier|above|preceding)\b/i.test(text))
      named.push(...tasks.slice(0, tasks.indexOf(task)));
    else if (/^(the )?(previous|preceding|last) (task|step|phase|stage)/i.test(text))
      named.push(...tasks.slice(0, tasks.indexOf(task)).slice(-1));
    const isExplained = numbered.length > 0 || named.length > 0;
    const bare = text.replace(/\(.*?\)/g, '');
    const asWhole = tasksTitled(bare, tasks);
    for (const part of asWhole.length > 0 ? [bare] : bare.split(/[,&+]|\band\b/)) {
      const titled = tasksTitled(part, tasks);
      named.push(...titled);
      if (titled.length === 0 && required && !isExplained && !/^(|none|nothing|n-a)$/.test(slugOf(part)))
        missing(part.trim());
    }
    return [{ named, isDeclared: isDeclared && (named.length > 0 || /^(none|nothing)/i.test(text)) }];
  });
}

function tasksTitled(text: string, tasks: NamedTask[]): NamedTask[] {
  const name = slugOf(text).replace(
    /^the-|(-(task|stream|phase))?(-(is-)?(done|completed?|completion))?$/g,
    '',
  );
  if (name === '') return [];
  return tasks.filter(({ id, title }) =>
    [id, slugOf(title), slugOf(title.replace(/\(.*/, ''))].includes(name),
  );
}

/** Reads "tasks 1 and 3", "Phases 2-4", "US1" and "T012". */
function tasksNumbered(text: string, tasks: NamedTask[]): { written: string; named: NamedTask[] }[] {
  const hasNumbers = tasks.some(({ number }) => number);
  const numbersOf = (task: NamedTask, unit: string): (string | undefined)[] => {
    if (/^(us|stor)/.test(unit))
      return [...task.title.matchAll(new RegExp(STORY, 'gi'))].map((match) => match[1]);
    if (unit === 't') return task.lines.map((line) => SPEC_KIT_ID.exec(line.text)?.[1]?.slice(1));
    if (/^(phase|stage|milestone|part)/.test(unit) && task.phase) return [task.phase];
    // A task's own steps are numbered too.
    if (unit.startsWith('step') && task.lines.slice(1).some((line) => /^step \d/i.test(line.text))) return [];
    const subtasks = task.lines.map((line) => (line.box ? /^\d+(\.\d+)+/.exec(line.text)?.[0] : undefined));
    return [hasNumbers ? task.number : String(tasks.indexOf(task) + 1), ...subtasks];
  };
  return [...text.matchAll(NUMBERS)].flatMap(([, unit, list]) =>
    [...list!.matchAll(/(\d[\d.]*[a-z]?\b)(?:\s*(?:[-–]|to|through)\s*(\d[\d.]*))?/g)].map(
      ([range, from, to]) => ({
        written: `${unit} ${range}`,
        named: tasks.filter((task) =>
          numbersOf(task, unit!.toLowerCase()).some(
            (own) => own === from || (Number(own) >= Number(from) && Number(own) <= Number(to)),
          ),
        ),
      }),
    ),
  );
}

/** Adds a dep wherever one stream changes or reads a file that another changes. */
function orderByFiles(ordered: OrderedStream[], graph: Graph, notes: string[]): boolean {
  const pairs = ordered.flatMap((later, index) =>
    ordered
      .slice(0, index)
      .reverse()
      .map((earlier) => ({ earlier, later })),
  );

  let hasHandover = false;
  for (const { earlier, later } of pairs) {
    const path = overlap(later.owns, earlier.owns);
    if (path === undefined) continue;
    hasHandover = true;
    if (graph.link(later, earlier))
      notes.push(`${earlier.id} and ${later.id} both change ${path}, so ${later.id} runs second.`);
  }

  // Reads of an earlier task's files come first, so that a cycle is resolved in the plan's order.
  const stated = new Set(pairs.filter(({ earlier, later }) => graph.dependsOn(later, earlier)));
  const readings = [
    ...pairs.map(({ earlier, later }) => [later, earlier] as const),
    ...pairs.filter((pair) => !stated.has(pair)).map(({ earlier, later }) => [earlier, later] as const),
  ];
  for (const [reader, owner] of readings) {
    const path = overlap(reader.reads, owner.owns);
    if (path === undefined || graph.link(reader, owner) || graph.dependsOn(reader, owner)) continue;
    notes.push(
      `Resolved a cycle: ${reader.id} reads ${path}, but runs before ${owner.id} and will not see its changes.`,
    );
  }
  return hasHandover;
}

export function overlap(patterns: string[], others: string[]): string | undefined {
  return patterns.find((pattern) =>
    others.some((other) => commonPath(patternNames(pattern), patternNames(other)) !== undefined),
  );
}

export function slugOf(text: string): string {
  const letters = text.normalize('NFKD').replace(/\p{M}/gu, '').toLowerCase();
  return letters.match(/[a-z0-9]+/g)?.join('-') ?? '';
}
