import { existsSync, readdirSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { UsageError } from '../core/errors.js';
import { readVersionedFile } from '../core/files.js';
import { readInput } from '../core/input-file.js';
import { decodeText, printableLine } from '../core/text.js';
import { messageOf } from '../protocol/error-details.js';
import { jsonExcess } from '../protocol/json-structure.js';
import { DamagedFileError } from '../store/project.js';

/** Most file systems allow 255 bytes, and some names get a suffix. */
const MAX_NAME_BYTES = 200;
const MAX_RESULT_BYTES = 256 * 1024 * 1024;
/** A trial has about 30. */
const MAX_RESULT_VALUES = 5_000_000;
const NAME_AN_EVALUATION = "Name an evaluation's folder: logs/orchex/<run id>/<model>.";

export const RESULT_FILE = 'result.json';

/**
 * The files in an instance's folder of the official layout, to which we add only `grade.json`.
 * They are removed in this order, so that a report never outlives the files that it was made from.
 */
export const INSTANCE_FILES = {
  report: 'report.json',
  grade: 'grade.json',
  output: 'test_output.txt',
  script: 'eval.sh',
  patch: 'patch.diff',
  log: 'run_instance.log',
};

/** Where an evaluation's files go: the official layout, and a folder of our own beside it. */
export class EvalFolders {
  readonly own: string;

  constructor(
    private readonly root: string,
    private readonly runId: string,
    private readonly model: string,
  ) {
    this.own = join(root, 'logs', 'orchex', fileName(runId, 'run id'), modelName(model));
  }

  /** To the official tools, each repeat is a run of its own. */
  officialRun(repeat: number): string {
    return join(this.root, 'logs', 'run_evaluation', inRepeat(this.runId, repeat));
  }

  logs(repeat: number, model: string, instanceId: string): string {
    return join(this.officialRun(repeat), modelName(model), fileName(instanceId, 'instance id'));
  }

  summary(reportDir: string, repeat: number): string {
    return resolve(this.root, reportDir, `${modelName(this.model)}.${inRepeat(this.runId, repeat)}.json`);
  }

  predictions(repeat: number): string {
    return join(this.own, `${inRepeat('predictions', repeat)}.jsonl`);
  }
}

/** The first repeat has no suffix, so that more repeats can be added to a finished run. */
export function inRepeat(name: string, repeat: number): string {
  return repeat === 1 ? name : `${name}.repeat-${repeat}`;
}

function modelName(model: string): string {
  return fileName(model.replaceAll('/', '__'), 'model name');
}

export function fileName(name: string, what: string): string {
  if (/^\.{0,2}$|[/\\\0]/.test(name) || Buffer.byteLength(name) > MAX_NAME_BYTES)
    throw new UsageError(
      `The ${what} "${printableLine(name.slice(0, MAX_NAME_BYTES))}" cannot name a folder. ` +
        `Use at most ${MAX_NAME_BYTES} bytes, with no slash, and not just dots.`,
    );
  return name;
}

/**
 * A damaged file is simply made again, unless that would cost money or mix results: then the caller gives a `remedy`.
 * A newer version's file may hold paid work, so it is always refused.
 */
export function readEvalFile<T extends { formatVersion: 1 }>(
  path: string,
  remedy?: string,
  read?: (path: string) => unknown,
): T | undefined {
  return readVersionedFile<T>(
    path,
    (reason) => {
      if (reason === 'newer') throw newerFileError(path);
      if (remedy) throw new DamagedFileError(path, remedy);
    },
    read,
  );
}

function newerFileError(path: string): UsageError {
  return new UsageError(
    `${printableLine(path)} was written by a newer orchex-sandbox. Upgrade this one, or use another run id.`,
  );
}

/** The data in a result file that a user names. */
export async function readResultFile(file: string): Promise<unknown> {
  const text = decodeText(
    await readInput(file, { maxBytes: MAX_RESULT_BYTES, remedy: NAME_AN_EVALUATION }),
    file,
  );
  const excess = jsonExcess(text, MAX_RESULT_VALUES);
  if (excess) throw notAnEvaluation(file, excess);
  let content: { formatVersion?: number } | null;
  try {
    content = JSON.parse(text) as typeof content;
  } catch (error) {
    throw notAnEvaluation(file, `is not valid JSON (${printableLine(messageOf(error))})`);
  }
  if ((content?.formatVersion ?? 0) > 1) throw newerFileError(file);
  return content;
}

/** Accepts a file, an evaluation's folder, or a run id's folder, which holds one for each model and agent. */
export function findResultFiles(path: string): string[] {
  if (!existsSync(path)) throw notAnEvaluation(path, 'does not exist');
  if (!statSync(path).isDirectory()) return [path];
  if (existsSync(join(path, RESULT_FILE))) return [join(path, RESULT_FILE)];
  const files = readdirSync(path)
    .sort()
    .map((name) => join(path, name, RESULT_FILE))
    .filter((candidate) => existsSync(candidate));
  if (files.length === 0) throw notAnEvaluation(path, `holds no ${RESULT_FILE}`);
  return files;
}

export function notAnEvaluation(path: string, cause: string): UsageError {
  return new UsageError(`${printableLine(path)} ${cause}. ${NAME_AN_EVALUATION}`);
}
