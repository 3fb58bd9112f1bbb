// The files that records come in: JSON, JSON Lines, parquet and task folders.
import { constants, isUtf8 } from 'node:buffer';
import { existsSync } from 'node:fs';
import { readdir, readFile, stat } from 'node:fs/promises';
import { join, posix } from 'node:path';
import { visit } from 'jsonc-parser';
import { parse } from 'yaml';
import { UsageError } from '../../core/errors.js';
import { decodeText, printableLine } from '../../core/text.js';
import { codeOf, messageOf } from '../../protocol/error-details.js';
import {
  INSTANCE_FIELDS,
  isObject,
  kindOf,
  type ProblemList,
  quotedValue,
  type RawRecord,
} from './fields.js';

export const DATA_FILE = /\.(parquet|jsonl|json)$/i;

/** Inside a JSON string every quote is escaped, so in valid JSON this matches keys only. */
const NUMBER_IN_TEXT_FIELD = /([{,]\s*"(?:version|instance_id|base_commit)"\s*:\s*)(-?\d[\d.eE+-]*)/g;

const READ_ERRORS: Record<string, string> = {
  ENOENT: 'there is no such file. Check the path.',
  EISDIR: 'it is a folder. Name a file.',
  EACCES: 'permission is denied. Make it readable.',
};

/** Picks a split's files, in order: `test.jsonl`, `data/test-00000-of-00002.parquet` or `test/0000.parquet`. */
export function splitFiles(paths: string[], split: string, source: string): string[] {
  const data = paths.filter((path) => DATA_FILE.test(path)).sort();
  const ofSplit = data.filter((path) => splitOf(path) === split);
  // A data set may hold the same records in several formats.
  const files = ['.parquet', '.jsonl', '.json']
    .map((extension) => ofSplit.filter((path) => path.toLowerCase().endsWith(extension)))
    .find((group) => group.length > 0);
  if (!files) {
    const splits = [...new Set(data.map(splitOf))].slice(0, 20).join(', ');
    const remedy = splits
      ? `Set --split to one of: ${splits}.`
      : 'It has neither a tasks folder nor .parquet, .jsonl or .json files.';
    throw new UsageError(printableLine(`${source} has no split "${split}". ${remedy}`));
  }
  const folders = [...new Set(files.map((path) => posix.dirname(path)))];
  if (folders.length === 1) return files;
  if (folders.includes('data')) return files.filter((path) => posix.dirname(path) === 'data');
  throw new UsageError(
    printableLine(
      `${source} has the split "${split}" in ${folders.join(', ')}. Give one of those as a local path.`,
    ),
  );
}

function splitOf(path: string): string {
  const { dir, name } = posix.parse(path);
  return /^\d+$/.test(name) ? posix.basename(dir) : name.replace(/-\d+-of-\d+.*$/, '');
}

export function readRecords(file: string, problems: ProblemList): Promise<Iterable<RawRecord>> {
  return /\.parquet$/i.test(file) ? readParquetRecords(file) : readJsonRecords(file, problems);
}

/** The records of a `.jsonl` file, or of a `.json` file with a list, an object of records, or one record. */
async function readJsonRecords(path: string, problems: ProblemList): Promise<Iterable<RawRecord>> {
  const text = await readText(path);
  if (text.trim() === '') return [];
  return /\.jsonl$/i.test(path) ? lineRecords(text, problems) : documentRecords(text, problems);
}

function* lineRecords(text: string, problems: ProblemList): Iterable<RawRecord> {
  if (text.trimStart().startsWith('[')) {
    problems.add('the file', 'it starts a JSON list. Name it .json, or write one record a line.');
    return;
  }
  for (const [index, line] of text.split('\n').entries()) {
    if (line.trim() === '') continue;
    const place = `line ${index + 1}`;
    try {
      // Files that were joined with `cat` keep their byte-order marks, which trim() removes.
      yield { place, value: parseJson(line.trim()) };
    } catch (error) {
      problems.add(place, `this is not valid JSON (${messageOf(error)}). Write one whole record a line.`);
    }
  }
}

function documentRecords(text: string, problems: ProblemList): RawRecord[] {
  let document: unknown;
  try {
    document = parseJson(text);
  } catch (error) {
    const remedy = /\}\s*\n\{/.test(text)
      ? 'If it has one record a line, name it .jsonl.'
      : 'Mend it: JSON allows no comment, code fence or trailing comma.';
    problems.add(placeOfSyntaxError(text), `this is not valid JSON (${messageOf(error)}). ${remedy}`);
    return [];
  }
  if (Array.isArray(document)) return document.map((value, at) => ({ place: `record ${at + 1}`, value }));
  if (!isObject(document)) {
    problems.add('the file', `it holds ${kindOf(document)}. Write a list of records.`);
    return [];
  }
  if (typeof document.instance_id === 'string') return [{ place: 'record 1', value: document }];
  return Object.entries(document).map(([key, value]) => ({ place: `record ${quotedValue(key)}`, value }));
}

/** JSON.parse gives no position for most faults. */
function placeOfSyntaxError(text: string): string {
  let place: string | undefined;
  try {
    visit(
      text,
      { onError: (_code, _offset, _length, line) => (place ??= `line ${line + 1}`) },
      { disallowComments: true },
    );
  } catch {
    // The text is nested too deeply to scan.
  }
  return place ?? 'the file';
}

/** Keeps some numbers as they were typed: version 3.10 is not 3.1, and 5.0 is not 5. */
function parseJson(text: string): unknown {
  const value: unknown = JSON.parse(text);
  const asTyped = text.replace(NUMBER_IN_TEXT_FIELD, '$1"$2"');
  return asTyped.length === text.length ? value : JSON.parse(asTyped);
}

async function readParquetRecords(path: string): Promise<RawRecord[]> {
  const file = new Uint8Array(await readInput(path)).buffer;
  const { parquetMetadata, parquetReadObjects, parquetSchema } = await import('hyparquet');
  const { compressors } = await import('hyparquet-compressors');
  try {
    const metadata = parquetMetadata(file);
    const present = parquetSchema(metadata).children.map(({ element }) => element.name);
    // Only known columns are read, because some data sets hold whole repositories in the others.
    const columns = present.includes('instance_id')
      ? present.filter((name) => INSTANCE_FIELDS.includes(name))
      : present;
    const rows = await parquetReadObjects({ file, metadata, columns, compressors });
    // A column of floats cannot tell version 5.0 from 5, and the data sets mean 5.0.
    const floatVersions = metadata.schema.some(({ name, type }) => name === 'version' && type === 'DOUBLE');
    return rows.map((row, at) => ({
      place: `row ${at + 1}`,
      value: floatVersions && Number.isInteger(row.version) ? { ...row, version: `${row.version}.0` } : row,
    }));
  } catch (error) {
    throw new UsageError(
      printableLine(`Cannot read ${path} as parquet (${messageOf(error)}). Download or export it again.`),
    );
  }
}

/** The records of a task repository: one folder for each under `tasks/`. Without a split, all of them. */
export async function readTaskFolder(
  folder: string,
  split: string | undefined,
  problems: ProblemList,
): Promise<RawRecord[]> {
  const records: RawRecord[] = [];
  for (const name of (await readdir(join(folder, 'tasks'))).sort()) {
    const task = join(folder, 'tasks', name);
    if (!existsSync(join(task, 'task.yaml'))) continue;
    const place = `tasks/${name}`;
    try {
      const value = { instance_id: name, ...(await readMapping(join(task, 'task.yaml'), parseYaml)) };
      if (split !== undefined && 'split' in value && value.split !== split) continue;
      records.push({ place, value: { ...value, ...(await readTaskFiles(task)) } });
    } catch (error) {
      problems.add(place, messageOf(error));
    }
  }
  return records;
}

async function readTaskFiles(task: string): Promise<Record<string, unknown>> {
  return {
    problem_statement: await readText(join(task, 'problem_statement.md')),
    patch: await readExactly(join(task, 'gold.patch')),
    test_patch: await readExactly(join(task, 'test.patch')),
    eval_script: await readExactly(join(task, 'eval.sh')),
    ...(await readMapping(join(task, 'tests.json'), JSON.parse)),
  };
}

/** Every scalar but null stays text, so version 3.10 stays 3.10. */
function parseYaml(text: string): unknown {
  return parse(text, { schema: 'failsafe', customTags: ['null'], logLevel: 'error' });
}

async function readMapping(path: string, parser: (text: string) => unknown): Promise<object> {
  const text = await readText(path);
  let value: unknown;
  try {
    value = parser(text);
  } catch (error) {
    throw new Error(`${path} does not parse: ${messageOf(error).split('\n')[0]}`);
  }
  if (!isObject(value)) throw new Error(`${path} must hold keys and values.`);
  return value;
}

async function readText(path: string): Promise<string> {
  return decodeText(await readInput(path), path);
}

/** Unlike `readText` this keeps carriage returns, which in a patch are content. */
async function readExactly(path: string): Promise<string> {
  const bytes = await readInput(path);
  if (!isUtf8(bytes) || bytes.includes(0)) throw new Error(`${path} is not UTF-8 text. Save it as UTF-8.`);
  return bytes.toString('utf8').replace(/^\uFEFF/, '');
}

/** Reads a user's file, and says in plain words why it cannot. */
async function readInput(path: string): Promise<Buffer> {
  const cannotRead = (cause: string): UsageError =>
    new UsageError(printableLine(`Cannot read ${path}: ${cause}`));
  const explain = (error: unknown): never => {
    throw cannotRead(READ_ERRORS[codeOf(error) ?? ''] ?? messageOf(error));
  };
  const { size } = await stat(path).catch(explain);
  if (size > constants.MAX_STRING_LENGTH) throw cannotRead('it is over 512 MB. Split it.');
  const bytes = await readFile(path).catch(explain);
  if (bytes.toString('latin1', 0, 24) === 'version https://git-lfs.') {
    throw cannotRead('it is a Git LFS pointer, not the data. Run `git lfs pull`.');
  }
  return bytes;
}
