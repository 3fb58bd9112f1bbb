import { readdir, readFile, stat } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { UsageError } from '../../core/errors.js';
import { printableLine } from '../../core/text.js';
import { count, someOf } from '../../protocol/wording.js';
import { INSTANCE_FILES as FILES } from '../folders.js';
import type { Instance, Prediction } from '../instance.js';
import { officialSummary, type OfficialSummary } from './summary.js';
import { refuseUnsupported } from './test-spec.js';
import { gradeLog, type LogGrade } from './verdict.js';

const MAX_FILE_MIB = 256;

export interface RegradedLogs {
  summary: OfficialSummary;
  /** Without `report` where there was no log to read. */
  grades: Map<string, Partial<LogGrade>>;
  warnings: string[];
}

/** Grades every log below a folder again. Without `predictions`, each instance's folder stands for one. */
export async function gradeSavedLogs(
  logDir: string,
  instances: Instance[],
  predictions?: ReadonlyMap<string, Prediction>,
): Promise<RegradedLogs> {
  const byId = new Map(instances.map((instance) => [instance.id, instance]));
  const logs = await logsBelow(logDir);
  const strangers = logs.filter(({ instanceId }) => !byId.has(instanceId));
  if (strangers.length === logs.length) {
    throw new UsageError(
      `No log below ${printableLine(logDir)} belongs to the data set: ${someIds(strangers)}. Check --dataset and --split.`,
    );
  }
  const known = logs.filter(({ instanceId }) => byId.has(instanceId));
  refuseRepeats(known);
  const isPredicted = ({ instanceId }: SavedLog): boolean => predictions?.has(instanceId) ?? true;
  const work = known.filter(isPredicted).map((log) => ({ log, instance: byId.get(log.instanceId)! }));
  refuseUnsupported(
    work.map(({ instance }) => instance),
    { needsScript: false },
  );

  const grades = new Map<string, Partial<LogGrade>>();
  const submitted = new Map<string, { instanceId: string; patch?: string }>(predictions);
  for (const { log, instance } of work) {
    const entry = submitted.get(instance.id) ?? { instanceId: instance.id };
    submitted.set(instance.id, entry);
    try {
      if (entry.patch === undefined && log.hasPatch)
        entry.patch = await readText(join(log.folder, FILES.patch));
      if (!log.hasTestOutput) continue;
      grades.set(
        instance.id,
        gradeLog(instance, await readText(join(log.folder, FILES.output)), entry.patch),
      );
    } catch (error) {
      // One unreadable file must not cost the verdicts of all the others.
      grades.set(instance.id, { error: (error as Error).message });
    }
  }
  return {
    summary: officialSummary(instances, [...submitted.values()], grades),
    grades,
    warnings: [
      ...leftOut('not in the data set', strangers),
      ...leftOut(
        'without a prediction',
        known.filter((log) => !isPredicted(log)),
      ),
    ],
  };
}

async function logsBelow(logDir: string): Promise<SavedLog[]> {
  const logs = await findSavedLogs(logDir).catch((cause: Error) => {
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
  return readFile(path, 'utf8');
}

function leftOut(cause: string, logs: SavedLog[]): string[] {
  if (logs.length === 0) return [];
  return [`Left out ${count(logs.length, 'log')} ${cause}: ${someIds(logs)}.`];
}

function someIds(logs: SavedLog[]): string {
  return printableLine(
    someOf(
      logs.map(({ instanceId }) => instanceId),
      3,
    ),
  );
}

/** A folder in the official layout. It has no test output if grading stopped before the tests. */
interface SavedLog {
  instanceId: string;
  folder: string;
  hasTestOutput: boolean;
  hasPatch: boolean;
}

/** Finds instances' folders at any depth. Logs may come from anyone, so links are not followed. */
async function findSavedLogs(folder: string): Promise<SavedLog[]> {
  const entries = await readdir(folder, { withFileTypes: true });
  const has = (name: string): boolean => entries.some((entry) => entry.name === name && entry.isFile());
  const found: SavedLog[] = [];
  if ([FILES.output, FILES.patch, FILES.log].some(has)) {
    found.push({
      instanceId: basename(folder),
      folder,
      hasTestOutput: has(FILES.output),
      hasPatch: has(FILES.patch),
    });
  }
  const children = entries.filter((entry) => entry.isDirectory()).map(({ name }) => name);
  for (const name of children.toSorted()) found.push(...(await findSavedLogs(join(folder, name))));
  return found;
}
