import { existsSync, statSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { UsageError } from '../../errors.js';
import { printableLine } from '../../terminal-text.js';
import type { Instance } from '../instance.js';
import { downloadDataset, type DownloadOptions } from './download-dataset.js';
import { hubName } from './hub-name.js';
import { parseInstance } from './parse-instance.js';
import { ProblemList } from './problem-list.js';
import { readJsonRecords } from './read-json-records.js';
import { readParquetRecords } from './read-parquet-records.js';
import { readTaskFolder } from './read-task-folder.js';
import { type RawRecord, RecordFields } from './record-fields.js';
import { DATA_FILE, splitFiles } from './split-files.js';

export interface DatasetOptions extends DownloadOptions {
  /** `test` by default. A single file has no splits, and a task folder gives all of its tasks by default. */
  split?: string;
}

interface Records {
  records: Iterable<RawRecord>;
  /** Where `repo_path` starts. Absent for a download. */
  folder?: string;
}

/** Loads a file, a folder, a Hugging Face name or an alias. What exists on disk wins over a name. */
export async function loadDataset(source: string, options: DatasetOptions): Promise<Instance[]> {
  const problems = new ProblemList(`The data set ${source}`);
  const { records, folder } = await readSource(source, options, problems);
  // Container names are lower-cased, and so in effect are folder names on some systems.
  const seen = new Map<string, { instance: Instance; place: string }>();
  for (const record of records) {
    const fields = RecordFields.of(record, problems);
    const instance = fields && parseInstance(fields, folder);
    if (!instance) continue;
    const earlier = seen.get(instance.id.toLowerCase());
    if (!earlier) seen.set(instance.id.toLowerCase(), { instance, place: record.place });
    else if (!isDeepStrictEqual(earlier.instance, instance)) {
      fields.refuse(`${earlier.place} is another task with this instance_id. Rename or remove one.`);
    }
  }
  problems.throwIfAny();
  if (seen.size === 0) {
    const remedy = options.split ? 'Check the file and the split.' : 'Add a record.';
    throw new UsageError(`The data set ${printableLine(source)} has no records. ${remedy}`);
  }
  return [...seen.values()].map(({ instance }) => instance);
}

async function readSource(source: string, options: DatasetOptions, problems: ProblemList): Promise<Records> {
  const split = options.split ?? 'test';
  if (isFolder(source)) {
    if (isFolder(join(source, 'tasks'))) {
      return { records: await readTaskFolder(source, options.split, problems), folder: source };
    }
    const nested = isFolder(join(source, 'data')) ? await readdir(join(source, 'data')) : [];
    const names = [...(await readdir(source)), ...nested.map((name) => `data/${name}`)];
    const files = splitFiles(names, split, source).map((name) => join(source, name));
    return { records: await readFiles(files, problems), folder: dirname(files[0]!) };
  }
  if (DATA_FILE.test(source))
    return { records: await readRecords(source, problems), folder: dirname(source) };

  const name = existsSync(source) ? undefined : hubName(source);
  if (name) return { records: await readFiles(await downloadDataset(name, split, options), problems) };
  throw new UsageError(
    `"${printableLine(source)}" is not a data set. Give a .json, .jsonl or .parquet file, a task folder, ` +
      'a Hugging Face name (owner/name), or one of full, lite, verified, multilingual and multimodal.',
  );
}

async function readFiles(files: string[], problems: ProblemList): Promise<RawRecord[]> {
  const records: RawRecord[] = [];
  for (const file of files) {
    for (const { place, value } of await readRecords(file, problems)) {
      records.push({ place: `${basename(file)}, ${place}`, value });
    }
  }
  return records;
}

function readRecords(file: string, problems: ProblemList): Promise<Iterable<RawRecord>> {
  return /\.parquet$/i.test(file) ? readParquetRecords(file) : readJsonRecords(file, problems);
}

function isFolder(path: string): boolean {
  return existsSync(path) && statSync(path).isDirectory();
}
