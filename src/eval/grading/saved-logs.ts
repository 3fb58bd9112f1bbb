import { readdir, readFile, stat } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { UsageError } from '../../core/errors.js';
import { lineBreaksIn, printableLine } from '../../core/text.js';
import { count, someOf } from '../../protocol/wording.js';
import { benchmarkOf, outputOwnerAmong, refuseUnsupported } from '../benchmarks/catalog.js';
import { INSTANCE_FILES as FILES } from '../folders.js';
import type { Instance, Prediction } from '../instance.js';
import { officialSummary, type OfficialSummary } from './summary.js';
import type { LogGrade } from './verdict.js';

const MAX_FILE_MIB = 256;
const MAX_LINES = 10_000_000;

export interface RegradedLogs {
  summary: OfficialSummary;
  /** A grade has no `report` where its log could not be read. */
  grades: Map<string, Partial<LogGrade>>;
  warnings: string[];
}

/** A folder in the official layout, or one file of output that another benchmark's harness saved. */
interface SavedLog {
  instanceId: string;
  folder: string;
  /** Absent if grading stopped before the tests. */
  outputFile?: string;
  hasPatch: boolean;
}

/** Grades every log below a folder again. Without `predictions`, each instance's folder counts as a prediction. */
export async function gradeSavedLogs(
  logDir: string,
  instances: Instance[],
  predictions?: ReadonlyMap<string, Prediction>,
): Promise<RegradedLogs> {
  const byId = new Map(instances.map((instance) => [instance.id, instance]));
  const logs = await logsBelow(logDir, outputOwnerAmong(instances));
  const known = logs.filter(({ instanceId }) => byId.has(instanceId));
  const unknown = logs.filter(({ instanceId }) => !byId.has(instanceId));
  if (known.length === 0)
    throw new UsageError(
      `No log below ${printableLine(logDir)} belongs to the data set: ${someIds(unknown)}. Check --dataset and --split.`,
    );
  refuseRepeats(known);
  const predicted = known.filter(({ instanceId }) => predictions?.has(instanceId) ?? true);
  const unpredicted = known.filter(({ instanceId }) => predictions?.has(instanceId) === false);
  const toGrade = predicted.map(({ instanceId }) => byId.get(instanceId)!);
  refuseUnsupported(toGrade, { needsScript: false });

  const grades = new Map<string, Partial<LogGrade>>();
  const submitted = new Map<string, { instanceId: string; patch?: string }>(predictions);
  for (const { instanceId, folder, hasPatch, outputFile } of predicted) {
    const entry = submitted.get(instanceId) ?? { instanceId };
    submitted.set(instanceId, entry);
    try {
      if (hasPatch) entry.patch ??= await readText(join(folder, FILES.patch));
      if (!outputFile) continue;
      const instance = byId.get(instanceId)!;
      grades.set(instanceId, benchmarkOf(instance).grade(instance, await readText(outputFile), entry.patch));
    } catch (error) {
      // One unreadable file must not stop the other logs from being graded.
      grades.set(instanceId, { error: (error as Error).message });
    }
  }
  return {
    summary: officialSummary(instances, [...submitted.values()], grades),
    grades,
    warnings: [...leftOut('not in the data set', unknown), ...leftOut('without a prediction', unpredicted)],
  };
}

type OwnerOf = ReturnType<typeof outputOwnerAmong>;

async function logsBelow(logDir: string, ownerOf: OwnerOf): Promise<SavedLog[]> {
  const logs = await findSavedLogs(logDir, ownerOf).catch((cause: Error) => {
    throw new UsageError(
      `Cannot read the logs: ${printableLine(cause.message)}. Give a folder that you can read.`,
      { cause },
    );
  });
  if (logs.length > 0) return logs;
  throw new UsageError(
    `There is no <instance_id>/${FILES.output} below ${printableLine(logDir)}. Give the folder that grading wrote.`,
  );
}

/** Finds instances' folders at any depth. Logs may come from anyone, so links are not followed. */
async function findSavedLogs(folder: string, ownerOf: OwnerOf): Promise<SavedLog[]> {
  const entries = await readdir(folder, { withFileTypes: true });
  const has = (name: string): boolean => entries.some((entry) => entry.name === name && entry.isFile());
  const found: SavedLog[] = [];
  const outputFile = has(FILES.output) ? join(folder, FILES.output) : undefined;
  const hasPatch = has(FILES.patch);
  // Pro's harness leaves a copy of the patch beside its script, in a folder that is not an instance's.
  if (outputFile || (hasPatch && !has('entryscript.sh')) || has(FILES.log))
    found.push({ instanceId: basename(folder), folder, outputFile, hasPatch });
  for (const entry of entries) {
    const path = join(folder, entry.name);
    const instanceId = entry.isFile() ? ownerOf(path) : undefined;
    if (instanceId) found.push({ instanceId, folder: path, outputFile: path, hasPatch: false });
  }
  const children = entries.filter((entry) => entry.isDirectory()).map(({ name }) => name);
  for (const name of children.toSorted()) found.push(...(await findSavedLogs(join(folder, name), ownerOf)));
  return found;
}

function refuseRepeats(logs: SavedLog[]): void {
  const folders = new Map<string, string>();
  for (const { instanceId, folder } of logs) {
    const earlier = folders.get(instanceId);
    if (earlier) {
      throw new UsageError(
        printableLine(
          `${instanceId} has two logs, in ${earlier} and ${folder}. Give the folder of one run and one model.`,
        ),
      );
    }
    folders.set(instanceId, folder);
  }
}

async function readText(path: string): Promise<string> {
  if ((await stat(path)).size > MAX_FILE_MIB * 2 ** 20)
    throw new Error(`${path} is over ${MAX_FILE_MIB} MiB`);
  const text = await readFile(path, 'utf8');
  if (lineBreaksIn(text) > MAX_LINES) throw new Error(`${path} has over ${MAX_LINES} lines`);
  return text;
}

function leftOut(cause: string, logs: SavedLog[]): string[] {
  if (logs.length === 0) return [];
  return [`Left out ${count(logs.length, 'log')} ${cause}: ${someIds(logs)}.`];
}

function someIds(logs: SavedLog[]): string {
  const ids = logs.map(({ instanceId }) => instanceId);
  return printableLine(someOf(ids, 3));
}
