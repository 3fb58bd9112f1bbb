/** Files that are small on the disk and huge once parsed. The CLI gets a heap in which parsing them would crash it. */
import { parquetWriteBuffer } from 'hyparquet-writer';
import { expect, test } from 'vitest';
import { streamsFromPlan } from '../../src/authoring/learned-manifest.js';
import { loadEnvironment } from '../../src/broker/dotenv.js';
import { readTranscript } from '../../src/broker/providers/transcript.js';
import { loadDataset } from '../../src/eval/data/dataset.js';
import { parseManifest } from '../../src/manifest/loader.js';
import { printed, startCli } from '../support/cli.js';
import { tempProject } from '../support/temp-project.js';

const SMALL_HEAP = { NODE_OPTIONS: '--max-old-space-size=200' };
const STREAM = 'streams:\n  a:\n    commands: make\n';
const TASK = {
  instance_id: 'a',
  repo: 'a/b',
  base_commit: 'abc',
  test_patch: '',
  FAIL_TO_PASS: [],
  PASS_TO_PASS: [],
};
const times = (amount, item) => Array.from({ length: amount }, (_, index) => item(index));
const objects = (amount) => `[${'{},'.repeat(amount)}{}]`;
const DATA_SET = ['eval', 'report', '.', '-d'];

test.concurrent.for([
  [
    ['plan'],
    'values.yaml',
    () => `${STREAM}    owns: [${'a,'.repeat(4e6)}a]`,
    /:4:\d+: .* over 1000000 keys, values and marks/,
  ],
  [['plan'], 'lines.yaml', () => STREAM + '#\n'.repeat(4e6), /over 1000000 lines/],
  [['plan'], 'deep.yaml', () => '- '.repeat(4e6), /nested too deeply/],
  [['plan'], 'closers.yaml', () => ']'.repeat(8e6), /over 1000 syntax errors/],
  [['plan'], 'escapes.yaml', () => `a: "${'\\q'.repeat(2e6)}"`, /over 1000 syntax errors/],
  [['mcp', '--policy'], 'policy.yaml', () => times(40_000, (n) => `k${n}: 1`).join('\n'), /over 5000 keys/],
  [
    DATA_SET,
    'empty.jsonl',
    () => '{}\n'.repeat(2e7),
    /over 10000 problems:\n {2}line 1: instance_id is missing/,
  ],
  [DATA_SET, 'list.json', () => objects(1e7), /over 10000 problems:\n {2}record 1: instance_id is missing/],
  [DATA_SET, 'record.jsonl', () => `{"a":${objects(1e7)}}`, /line 1: this record holds over 1000000 values/],
  [
    DATA_SET,
    'inner.jsonl',
    () => JSON.stringify({ ...TASK, FAIL_TO_PASS: objects(1e7) }),
    /must be a JSON list of strings/,
  ],
  [DATA_SET, 'blank.jsonl', () => `${'\r'.repeat(4e7)}x`, /line 40000001: this is not valid JSON/],
  [['eval', 'compare', 'result.json'], 'result.json', () => objects(1e7), /holds over 5000000 values/],
])('%j refuses %s', async ([args, name, content, refusal]) => {
  using project = tempProject({ [name]: content() });
  const { exitCode, stderr } = await startCli([...args, name], { cwd: project.root, env: SMALL_HEAP });
  expect([exitCode, stderr]).toEqual([2, expect.stringMatching(refusal)]);
});

test.for([
  ['too large', { streams: { a: { owns: Array(4e6).fill('') } } }],
  ['1000000 values', `x-a: &a [${'a,'.repeat(2000)}a]\nx-b: [${'*a,'.repeat(600)}a]`],
  ['stopped after 10000 problems', { streams: { a: { owns: Array(50_000).fill([]) } } }],
  ['1000000 in all', { streams: { a: { owns: Array(2000).fill('{a,b}'.repeat(8)) } } }],
  ['shared settings are too large', { build: ['x'.repeat(1e6)], streams: times(200, (id) => ({ id })) }],
])('a manifest that expands is refused: %s', async ([refusal, manifest]) => {
  using project = tempProject();
  await expect(parseManifest(manifest, { root: project.root })).rejects.toThrow(refusal);
});

test('a document with millions of values is read record by record, and must still be whole', async () => {
  const records = times(3, (n) =>
    JSON.stringify({
      ...TASK,
      instance_id: `a${n}`,
      problem_statement: '],\\"',
      version: 5,
      tokens: Array(400_000).fill(1),
    }),
  );
  using project = tempProject({
    'list.json': `[${records.join(',\n')}]\n`,
    'named.json': `{${records.map((record, n) => `"${n},": ${record}`).join(',')}}`,
    'cut.json': `[${records.join(',')}`,
    'comma.json': `[${records.join(',')},]`,
    'twice.json': `[${records.join(',')}] []`,
  });
  const load = (name) => loadDataset(project.path(name), { env: {} });
  const expected = times(3, (n) => ({ id: `a${n}`, version: '5', problemStatement: '],\\"' }));
  expect(await load('list.json')).toMatchObject(expected);
  expect(await load('named.json')).toMatchObject(expected);
  await expect(load('cut.json')).rejects.toThrow('not one whole JSON list');
  await expect(load('twice.json')).rejects.toThrow('not one whole JSON list');
  await expect(load('comma.json')).rejects.toThrow('record 4: this is not valid JSON');
});

test('a parquet file, a task folder, a replay and .env are bounded too', async () => {
  const columnData = [{ name: 'instance_id', type: 'STRING', data: Array(1_000_001).fill(null) }];
  using project = tempProject({
    'rows.parquet': Buffer.from(parquetWriteBuffer({ columnData })),
    'set/tasks/a/task.yaml': `a: ${'['.repeat(1e6)}`,
    '.env': '\n'.repeat(1e6),
    'replay.jsonl': `\n{"type":"reply","reply":{"message":{"toolCalls":${objects(1e6)}}}}`,
  });
  await expect(loadDataset(project.path('rows.parquet'), { env: {} })).rejects.toThrow('over 1000000 rows');
  await expect(loadDataset(project.path('set'), { env: {} })).rejects.toThrow('nested too deeply');
  await expect(readTranscript(project.path('replay.jsonl'))).rejects.toThrow(':2: this line holds over');
  await expect(loadEnvironment(project.root, {})).rejects.toThrow('blank lines');
});

test('a plan may be full of marks, but not huge or nested without end', async () => {
  using project = tempProject();
  const learn = (body) => streamsFromPlan(`## Task 1: Edit a.ts\n\n${body}`, project.root);
  for (const body of ['*a '.repeat(3e5), '[a]('.repeat(2e5), `add a${'.'.repeat(9e5)}b`])
    expect(Object.keys((await learn(body)).manifest.streams)).toHaveLength(1);
  await expect(learn('>'.repeat(1e6))).rejects.toThrow('Line 3 of the plan is nested too deeply');
  await expect(learn('a'.repeat(2e6))).rejects.toThrow('larger than 1 MiB');
});

test('MCP refuses a crowded or deep call and goes on, and says why a huge message ends the session', async () => {
  using project = tempProject();
  const server = startCli(['mcp'], { cwd: project.root, stdin: 'pipe', env: SMALL_HEAP });
  const answered = async (owns, text) => {
    const params = `{"name":"init","arguments":{"feature":"f","streams":{"a":{"commands":["make"],"owns":${owns}}}}}`;
    const answer = printed({ stderr: server.stdout }, text);
    server.stdin.write(`{"jsonrpc":"2.0","id":1,"method":"tools/call","params":${params}}\n`);
    await answer;
  };
  await answered(`[${'1,'.repeat(4e6)}1]`, 'The call holds over 200000 values');
  await answered('['.repeat(1e5) + ']'.repeat(1e5), 'The call is nested');
  await answered('["a.txt"]', 'waves');
  server.stdin.write(' '.repeat(11 * 1024 * 1024));
  expect(await server).toMatchObject({ exitCode: 2, stderr: expect.stringContaining('larger than 10 MiB') });
});
