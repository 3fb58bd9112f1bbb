import { parquetWriteBuffer } from 'hyparquet-writer';
import { expect, test } from 'vitest';
import { UsageError } from '../../../../src/core/errors.js';
import { loadDataset } from '../../../../src/eval/data/dataset.js';
import { ownTaskRecord } from '../../../../src/eval/data/instance-record.js';
import { tempProject } from '../../../support/temp-project.js';
import { CRLF_PATCH, instance, jsonl, record } from './records.js';

async function load(files, source = Object.keys(files)[0], split?) {
  using project = tempProject(files);
  return await loadDataset(project.path(source), { env: { HF_HUB_OFFLINE: '1' }, split });
}

function parquet(records) {
  const columnData = Object.keys(records[0]).map((name) => ({ name, data: records.map((row) => row[name]) }));
  return Buffer.from(parquetWriteBuffer({ columnData }));
}

const two = [record('a-1'), record('a-2')];

test.each([
  ['list.json', JSON.stringify(two)],
  ['object.json', JSON.stringify({ x: two[0], y: two[1] })],
  ['lines.jsonl', jsonl(...two)],
  ['WINDOWS.JSONL', Buffer.from(`\uFEFF${jsonl(...two).replaceAll('\n', '\r\n\r\n')}`, 'utf16le')],
  ['joined.jsonl', two.map((value) => `\uFEFF${jsonl(value)}`).join('')],
  ['lists.jsonl', jsonl(...two.map((value) => ({ ...value, FAIL_TO_PASS: ['test_total'], image: null })))],
  ['repeated.jsonl', jsonl(...two, ...two)],
  ['table.parquet', parquet(two)],
])('%s gives the same instances', async (name, content) => {
  expect(await load({ [name]: content })).toEqual([instance('a-1'), instance('a-2')]);
});

test('a numeric version stays as typed, and text that looks like one is untouched', async () => {
  const statement = '{"version": 1.50, "x": 1}';
  const text = jsonl(record('a', { problem_statement: statement })).replace('"1.0"', '3.10');
  expect(await load({ 'a.jsonl': text })).toEqual([
    instance('a', { version: '3.10', problemStatement: statement }),
  ]);
  const floats = await load({
    'a.parquet': parquet([record('a', { version: 5 }), record('b', { version: 4.3 })]),
  });
  expect(floats.map(({ version }) => version)).toEqual(['5.0', '4.3']);
});

test('a task folder keeps carriage returns and can be split', async () => {
  const task = (id, split) =>
    Object.entries({
      'task.yaml': `repo: acme/shop\nbase_commit: 1234e56\nversion: 3.10\nsplit: ${split}\nimage: shop:1\nimage_assets: null\nlog_parser: parse_log_jest\neval_type: fail_only\n`,
      'tests.json': '{"FAIL_TO_PASS": ["test_total"], "PASS_TO_PASS": []}',
      'problem_statement.md': 'Totals are wrong.',
      'gold.patch': CRLF_PATCH,
      'test.patch': 'tests',
      'eval.sh': 'jest',
    }).map(([name, content]) => [`tasks/${id}/${name}`, content]);
  const files = Object.fromEntries([...task('a', 'dev'), ...task('b', 'test')]);
  const v5 = { image: 'shop:1', evalScript: 'jest', logParser: 'parse_log_jest', evalType: 'fail_only' };
  expect(await load(files, '.', 'dev')).toEqual([
    instance('a', { ...v5, baseCommit: '1234e56', version: '3.10' }),
  ]);
  expect(await load(files, '.')).toHaveLength(2);
  delete files['tasks/b/eval.sh'];
  await expect(load(files, '.')).rejects.toThrow(/tasks\/b: Cannot read .*eval.sh: there is no such file/);
});

test('a folder of shards gives one split', async () => {
  const files = {
    'data/test-00001-of-00002.parquet': parquet([two[1]]),
    'data/test-00000-of-00002.parquet': parquet([two[0]]),
    'dev.jsonl': jsonl(record('dev')),
  };
  expect(await load(files, '.')).toEqual([instance('a-1'), instance('a-2')]);
  await expect(load(files, '.', 'train')).rejects.toThrow('Set --split to one of: test, dev.');
});

test('an own task is relative to its file, and survives being written back', async () => {
  const own = { instance_id: 'a', repo_path: '../shop', base_commit: 'abc1234', FAIL_TO_PASS: ['t'] };
  using project = tempProject({
    'sets/a.json': JSON.stringify({ ...own, setup: 'npm ci', test_command: 'npm t' }),
  });
  const [task] = await loadDataset(project.path('sets/a.json'), { env: {} });
  expect(task).toMatchObject({
    repo: 'shop',
    passToPass: [],
    local: { repoPath: project.path('shop'), setup: ['npm ci'], testCommand: 'npm t' },
  });
  const written = ownTaskRecord(task, project.path('shop'));
  expect(written.repo_path).toBe('.');
  project.write('shop/b.jsonl', jsonl(written));
  expect(await loadDataset(project.path('shop/b.jsonl'), { env: {} })).toEqual([task]);
});

test('one error names every bad record and its cause', async () => {
  const text = jsonl(
    record('a'),
    record('A'),
    record('../up'),
    record('b', { FAIL_TO_PASS: undefined, fail_to_pass: [] }),
    record('c', { PASS_TO_PASS: "['python']" }),
    record('d', { base_commit: '--help' }),
    record('e', { eval_type: 'x\u009b' }),
    record('f', { repo_path: '.' }),
    null,
  );
  const error = await load({ 'bad.jsonl': `${text}{"instance_id": "cut` }).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(UsageError);
  expect(error.message.split('\n')).toEqual(
    [
      'bad.jsonl has 9 problems',
      'line 2 ("A"): line 1 is another task',
      'line 3 ("../up"): instance_id cannot name a folder',
      'line 4 ("b"): FAIL_TO_PASS is missing. Rename "fail_to_pass"',
      'line 5 ("c"): PASS_TO_PASS must be a JSON list',
      'line 6 ("d"): base_commit "--help" is not a commit',
      'line 7 ("e"): eval_type "x\\u009b" is unknown',
      'line 8 ("f"): test_command is missing',
      'line 9: this is null',
      'line 10: this is not valid JSON',
    ].map((part) => expect.stringContaining(part)),
  );
});

test.each([
  ['a.json', '', 'has no records'],
  ['a.json', '[\n{},\n]', 'line 3: this is not valid JSON'],
  ['a.json', '\n// exported\n[]', 'line 2: this is not valid JSON'],
  ['a.json', jsonl(...two), 'name it .jsonl'],
  ['a.jsonl', JSON.stringify(two), 'Name it .json,'],
  ['a.jsonl', jsonl({ instance_id: 'a', model_patch: '' }), 'this is a prediction'],
  ['a.jsonl', jsonl(record('a', { FAIL_TO_PASS: '' })), 'FAIL_TO_PASS must be a JSON list'],
  ['a.parquet', parquet(two).subarray(0, 200), 'as parquet'],
  ['a.parquet', 'version https://git-lfs.github.com/spec/v1\n', 'git lfs pull'],
  ['a.csv', 'instance_id\n', 'is not a data set'],
])('bad file %#, %s, is refused', async (name, content, message) => {
  await expect(load({ [name]: content })).rejects.toThrow(message);
});
