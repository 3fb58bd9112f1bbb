/** Reads each open task of a plan into a draft of its stream, and leaves out what needs no stream. */
import { UsageError } from '../core/errors.js';
import { normalisePattern } from '../manifest/patterns.js';
import type { ProjectFiles } from '../manifest/project-files.js';
import { isEnvFile } from '../protocol/ignore-rules.js';
import { someOf } from '../protocol/wording.js';
import { type Plan, type PlanTask, readTasks } from './markdown-tasks.js';
import { type Mention, mentionsOf, type Role } from './path-mentions.js';
import { withoutNumber } from './plan-lines.js';
import { ShortPaths } from './short-paths.js';
import { checksOf, SHELL } from './task-checks.js';
import {
  type FileContext,
  impliedFiles,
  isInstruction,
  namedFiles,
  type TaskFiles,
  type TaskPath,
} from './task-files.js';
import { type NamedTask, slugOf } from './task-order.js';

/** Every pair of tasks is compared, so the time grows with the square of their number. */
const MAX_TASKS = 300;

const CHECK_TITLE =
  /^(?:(?:final|full|whole|manual|overall|last|end-to-end|e2e|run(?: the| all)?)\b[\w ,-]{0,25}?\b(?:verif\w+|validation|checks?|checkpoint|suite|test(?:s|ing)?|review|gates?|regression|qa|pass)\b|checkpoint\b|verif(?:y|ication)\b|validation$|confirm\b|smoke[ -]test|sanity check|(?:ensure|make sure) (?:that )?(?:all|every))/i;
/** Work on the repository's history, which a run does when it lands. */
const HANDOVER_TITLE =
  /^(?:final )?(?:commit|push|merge|(?:open|create) (?:a |the )?(?:pr|pull request))(?:$| (?:and|the|all|changes|to)\b|,)/i;
const ASKS_FOR_TESTS =
  /\b(?:all|every|full|whole|entire)\b[\w ]{0,20} (?:tests?|suite)\b|\brun (?:the )?tests\b/i;

export interface StreamDraft extends TaskFiles {
  task: NamedTask;
  verify: string[];
  /** Installs what `verify` needs. */
  setup?: string;
  /** Whether it checks the work of the tasks before it. */
  isClosing: boolean;
  /** A check that changes no file needs no agent. */
  isCheckOnly: boolean;
  /** A check that says "all tests pass" and gives no command. */
  needsTestCommand: boolean;
}

export interface Drafts {
  plan: Plan;
  /** All tasks, also those without a draft. */
  tasks: NamedTask[];
  drafts: StreamDraft[];
  notes: string[];
}

export function draftStreams(markdown: string, files: ProjectFiles, planFolder?: string): Drafts {
  const plan = readTasks(markdown);
  if (plan.tasks.length === 0)
    throw new UsageError('The plan has no tasks. Give each a heading, such as "## Task 1: Add the parser".');
  if (plan.tasks.length > MAX_TASKS)
    throw new UsageError(
      `The plan has ${plan.tasks.length} tasks. Split it into plans of ${MAX_TASKS} at most.`,
    );
  const tasks = withIds(plan.tasks);
  if (tasks.every(({ isDone, isAppendix }) => isDone || isAppendix))
    throw new UsageError('Every task of the plan is ticked or marked as done. Untick those that should run.');

  const mentions = tasks.map(({ lines }) => mentionsOf(lines, files));
  const named = [...mentions.flat(), ...mentionsOf(plan.backgroundLines, files)].map(({ path }) => path);
  const shortPaths = new ShortPaths(files, named, planFolder);
  const context = { format: plan.format, files, shortPaths, planned: new Set<string>() };
  const notes: string[] = [];
  const done = tasks.filter(({ isDone, isAppendix }) => isDone && !isAppendix).map(({ id }) => id);
  if (done.length > 0) notes.push(`Skipped what is done already: ${someOf(done)}.`);
  const drafts = tasks.flatMap((task, index) => {
    if (task.isDone) return [];
    const open = mentions[index]!.filter(({ line }) => !line.isTicked);
    return draftOf(task, open, context, notes) ?? [];
  });
  return { plan, tasks, drafts, notes };
}

function draftOf(
  task: NamedTask,
  mentions: Mention[],
  context: FileContext,
  notes: string[],
): StreamDraft | undefined {
  const { files } = context;
  const verify = checksOf(task.lines, files);
  const isClosing = task.isAppendix === true || CHECK_TITLE.test(task.title);
  const hasInstruction = task.lines.some(
    (line) =>
      !line.isTicked &&
      isInstruction(line) &&
      !/^(fix (any|all)\b|\w+( \w+)?:)/i.test(withoutNumber(line.text)),
  );
  // A closing check lists under "Test:" the tests that it runs.
  const isRun = ({ label, path }: Mention): boolean =>
    isClosing &&
    !hasInstruction &&
    (label === undefined ||
      label === 'git add' ||
      (/^tests?$/.test(label) && (context.planned.has(path) || files.stat(path) !== undefined)));
  const named = task.isAppendix
    ? { owns: [], reads: [] }
    : namedFiles(
        mentions.filter((mention) => !isRun(mention)),
        context,
      );
  const saysNoFiles =
    context.format === 'superpowers' &&
    (isClosing || task.lines.some(({ text }) => /^files:/i.test(text))) &&
    !task.lines.some(
      ({ language }) => language !== undefined && !SHELL.test(language) && language !== 'text',
    );
  const isCheckOnly =
    named.owns.length === 0 &&
    (task.isAppendix === true ||
      saysNoFiles ||
      HANDOVER_TITLE.test(task.title) ||
      (!hasInstruction && (isClosing || (verify.length > 0 && onlyRuns(task)))));
  if (isCheckOnly) {
    const needsTestCommand = verify.length === 0 && ASKS_FOR_TESTS.test(task.text);
    if (verify.length > 0 || needsTestCommand)
      return { task, owns: [], reads: [], verify, isClosing: true, isCheckOnly, needsTestCommand };
    if (!task.isAppendix)
      notes.push(`Left out ${task.id}, which changes no file and has no command to check with.`);
    return undefined;
  }

  const usable = (paths: TaskPath[], key: Role): TaskPath[] =>
    paths.filter(({ path, isListed }) => {
      const result = normalisePattern(path, key, files);

      const cause = Array.isArray(result) ? isEnvFile(path) && !isListed && 'may hold secrets' : result.cause;
      if (cause && (key === 'owns' || isListed)) notes.push(`${task.id}: left out ${path}, which ${cause}.`);
      return !cause;
    });
  const owns = usable(named.owns, 'owns');
  // A task whose only files were refused meant those, so nothing is guessed in their place.
  if (owns.length > 0 || named.owns.length === 0)
    owns.push(...usable(impliedFiles(task, mentions, owns, context), 'owns'));
  return {
    task,
    owns,
    reads: usable(named.reads, 'reads'),
    verify,
    isClosing,
    isCheckOnly,
    needsTestCommand: false,
  };
}

/** Whether all that follows the task's title is commands, and what to expect of them. */
function onlyRuns({ lines }: PlanTask): boolean {
  return lines
    .slice(1)
    .every(({ text, language }) =>
      language === undefined
        ? /^(run|expect|verif|check|confirm|depends|needs|after)/i.test(withoutNumber(text))
        : SHELL.test(language),
    );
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
