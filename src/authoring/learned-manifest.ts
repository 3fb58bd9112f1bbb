import { basename } from 'node:path';
import { runInNewContext } from 'node:vm';
import { UsageError } from '../core/errors.js';
import { LIMITS } from '../core/limits.js';
import { printableLine } from '../core/text.js';
import { dependencyOrder } from '../manifest/graph.js';
import { parseManifest } from '../manifest/loader.js';
import { commonPath, patternNames } from '../manifest/overlap.js';
import { normalisePattern } from '../manifest/patterns.js';
import { ProjectFiles } from '../manifest/project-files.js';
import { codeOf } from '../protocol/error-details.js';
import { inferTask, type PlanTask, readTasks, type TaskFacts } from './markdown-tasks.js';

/** Every pair of tasks is compared, so the time grows with the square of their number. */
const MAX_TASKS = 300;
const MAX_READING_MS = 10_000;

interface LearnedPlan {
  manifest: { feature: string; execution?: { allowHandover: true }; streams: Record<string, object> };
  /** What was guessed or left out. One line each, safe to print. */
  notes: string[];
}

type NamedTask = PlanTask & { id: string };

interface DraftStream {
  id: string;
  deps: string[];
  /** Normalised patterns. */
  owns: string[];
  reads: string[];
}

/** Turns a Markdown plan into a manifest that loads. Uses no model, and writes nothing. */
export async function streamsFromPlan(markdown: string, root: string): Promise<LearnedPlan> {
  if (Buffer.byteLength(markdown) > LIMITS.planBytes)
    throw new UsageError('The plan is larger than 1 MiB. Split it.');
  const { manifest, notes } = withinTime(() => draftManifest(markdown, root));
  const { warnings } = await parseManifest(manifest, { root });
  return { manifest, notes: [...notes.map(printableLine), ...warnings] };
}

/** Markdown is read with regular expressions, and some text makes them run for hours. Only `vm` can stop one. */
function withinTime<Result>(work: () => Result): Result {
  try {
    return runInNewContext('work()', { work }, { timeout: MAX_READING_MS }) as Result;
  } catch (error) {
    if (codeOf(error) !== 'ERR_SCRIPT_EXECUTION_TIMEOUT' && !(error instanceof RangeError)) throw error;
    throw new UsageError(
      'The plan is too intricate to read. Split it, and take out pasted data and long runs of punctuation.',
    );
  }
}

function draftManifest(markdown: string, root: string): LearnedPlan {
  const plan = readTasks(markdown);
  if (plan.tasks.length === 0)
    throw new UsageError('The plan has no tasks. Give each a heading, such as "## Task 1: Add the parser".');
  if (plan.tasks.length > MAX_TASKS)
    throw new UsageError(
      `The plan has ${plan.tasks.length} tasks. Split it into plans of ${MAX_TASKS} at most.`,
    );
  const files = new ProjectFiles(root);
  const notes: string[] = [];
  const tasks = withIds(plan.tasks);

  const drafts = tasks.map((task) => {
    const { id } = task;
    const facts = inferTask(task, files);
    const accept = (key: 'owns' | 'reads'): { typed: string; patterns: string[] }[] =>
      facts[key].flatMap((typed) => {
        const patterns = normalisePattern(typed, key, files);
        if (Array.isArray(patterns)) return { typed, patterns };
        notes.push(`${id}: left out ${typed}, which ${patterns.cause}.`);
        return [];
      });
    const [owns, reads] = [accept('owns'), accept('reads')];
    if (owns.length === 0) notes.push(`${id} names no file to change. Fill in its owns, or remove it.`);
    return {
      id,
      deps: explicitDeps(task, facts, tasks, notes),
      owns: owns.flatMap(({ patterns }) => patterns),
      reads: reads.flatMap(({ patterns }) => patterns),
      name: task.title,
      lists: {
        owns: owns.map(({ typed }) => typed),
        reads: reads.map(({ typed }) => typed),
        verify: facts.verify,
      },
      plan: plan.background ? `${task.text}\n\nBackground, for all tasks:\n\n${plan.background}` : task.text,
    };
  });
  const hasHandover = orderStreams(drafts, notes);

  const streams = drafts.map(({ id, name, deps, lists, plan: text }) => {
    const filled = Object.entries({ deps, ...lists }).filter(([, list]) => list.length > 0);
    return [id, { name, ...Object.fromEntries(filled), plan: text }];
  });
  const manifest: LearnedPlan['manifest'] = {
    feature: slugOf(plan.title ?? '') || basename(root),
    ...(hasHandover && { execution: { allowHandover: true } }),
    streams: Object.fromEntries(streams),
  };
  return { manifest, notes };
}

function withIds(tasks: PlanTask[]): NamedTask[] {
  const taken = new Set<string>();
  return tasks.map((task, index) => {
    const stem = slugOf(task.title).split('-').slice(0, 5).join('-').slice(0, 60) || `task-${index + 1}`;
    let id = stem;
    for (let count = 2; taken.has(id); count++) id = `${stem}-${count}`;
    taken.add(id);
    return { ...task, id };
  });
}

/** The tasks that this task's text says it depends on, by their number, title or id. */
function explicitDeps(task: NamedTask, facts: TaskFacts, tasks: NamedTask[], notes: string[]): string[] {
  const deps = new Set<string>();
  const numberOf = (other: NamedTask): string | undefined =>
    tasks.some(({ number }) => number) ? other.number : String(tasks.indexOf(other) + 1);
  for (const { text, isRequired } of facts.references) {
    const hasNumbers =
      /^(tasks?|steps?|streams?|phases?)\s*#?\d/i.test(text) || (isRequired && /^#?\d/.test(text));
    for (const part of text.replace(/\(.*?\)/g, '').split(/[,;&]|\band\b/)) {
      const number =
        hasNumbers && /^\s*(?:[a-z]+\s*)?#?(\d+(?:\.\d+)*[a-z]?)(?:\s*[-–]\s*(\d+)\b)?/i.exec(part);
      const name = slugOf(part).replace(/^the-|-(task|stream)$/g, '');
      const named = tasks.filter((other) => {
        if (!number) return name !== '' && [other.id, slugOf(other.title)].includes(name);
        const own = numberOf(other);
        return own === number[1] || (Number(own) >= Number(number[1]) && Number(own) <= Number(number[2]));
      });
      for (const other of named) if (other !== task) deps.add(other.id);
      if (named.length === 0 && (isRequired || number) && !/^(|none|nothing|n-a)$/.test(name))
        notes.push(`${task.id} depends on "${part.trim()}", which names no task. Check its deps.`);
    }
  }
  return [...deps];
}

/**
 * Adds a dep wherever one stream changes or reads a file that another changes. Returns whether two streams
 * change the same file.
 */
function orderStreams(streams: DraftStream[], notes: string[]): boolean {
  const ordered = dependencyOrder(streams, (cycle) => {
    const path = [...cycle, cycle[0]!].map(({ id }) => id).join(' → ');
    throw new UsageError(`The plan's tasks depend on each other: ${path}. Remove one of these dependencies.`);
  });
  const byId = new Map(streams.map((stream) => [stream.id, stream]));
  const dependsOn = (stream: DraftStream, dep: DraftStream): boolean => {
    const reached = new Set(stream.deps);
    for (const id of reached) for (const next of byId.get(id)!.deps) reached.add(next);
    return reached.has(dep.id);
  };
  const pairs = ordered.flatMap((later, index) =>
    ordered.slice(0, index).map((earlier) => ({ earlier, later })),
  );

  let hasHandover = false;
  for (const { earlier, later } of pairs) {
    const path = overlap(later.owns, earlier.owns);
    if (path === undefined) continue;
    hasHandover = true;
    if (dependsOn(later, earlier)) continue;
    later.deps.push(earlier.id);
    notes.push(`${earlier.id} and ${later.id} both change ${path}, so ${later.id} runs second.`);
  }

  // Reads of an earlier task's files come first, so that a cycle is resolved in the plan's order.
  const readings = [
    ...pairs.map(({ earlier, later }) => [later, earlier] as const),
    ...pairs.map(({ earlier, later }) => [earlier, later] as const),
  ];
  for (const [reader, owner] of readings) {
    const path = overlap(reader.reads, owner.owns);
    if (path === undefined || dependsOn(reader, owner)) continue;
    if (!dependsOn(owner, reader)) reader.deps.push(owner.id);
    else
      notes.push(
        `Resolved a cycle: ${reader.id} reads ${path}, but runs before ${owner.id} and will not see its changes.`,
      );
  }
  return hasHandover;
}

function overlap(patterns: string[], others: string[]): string | undefined {
  return patterns.find((pattern) =>
    others.some((other) => commonPath(patternNames(pattern), patternNames(other)) !== undefined),
  );
}

function slugOf(text: string): string {
  const letters = text.normalize('NFKD').replace(/\p{M}/gu, '').toLowerCase();
  return letters.match(/[a-z0-9]+/g)?.join('-') ?? '';
}
