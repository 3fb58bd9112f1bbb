import { expect, test } from 'vitest';
import { checksumOf } from '../../../src/eval/benchmarks/harbor/files.js';
import { findHarborTasks, readHarborTasks } from '../../../src/eval/benchmarks/harbor/task.js';
import { rewardsIn } from '../../../src/eval/benchmarks/harbor/verifier.js';
import { selectInstances } from '../../../src/eval/data/dataset.js';
import { tempProject } from '../../support/temp-project.js';

test.each([
  [{ 'reward.txt': ' 1\r\n' }, { reward: 1 }],
  [{ 'reward.txt': '5e-1' }, { reward: 0.5 }],
  [
    { 'reward.txt': '1', 'reward.json': '{"a": 0, "b": true}' },
    { a: 0, b: 1 },
  ],
  [{}, 'RewardFileNotFoundError'],
  [{ 'reward.txt': '\n' }, 'RewardFileEmptyError'],
  ...['0x1', 'Infinity', '1 1', '1e999', '..'].map((text) => [
    { 'reward.txt': text },
    'VerifierOutputParseError',
  ]),
  ...['1', '{}', '{"a": "1"}', '{"a": 1'].map((text) => [
    { 'reward.json': text },
    'VerifierOutputParseError',
  ]),
  [{ 'reward.txt/inner': '1' }, 'VerifierOutputParseError'],
])('the rewards in %j are %j', (files, expected) => {
  using folder = tempProject(files);
  const { rewards, fault } = rewardsIn(folder.root);
  expect(rewards ?? fault.type).toEqual(expected);
});

test("a task's checksum is the one that Python's dirhash gives", async () => {
  using folder = tempProject({ 'task.toml': '', 'tests/test.sh': 'true\n' });
  expect(await checksumOf(folder.root)).toBe(
    'c3c64fc8da9e297689ad70bceed7e61529283495ae2cf87a96e4420f533829af',
  );
});

const TASK = {
  'task.toml': 'environment.docker_image = "i"',
  'instruction.md': 'Go.',
  'tests/test.sh': 'true\n',
  'solution/solve.sh': 'true\n',
};
const read = async ({ root }) =>
  (await readHarborTasks(findHarborTasks(root), { root, isOracle: true, hasOthers: true, passed: {} }))[0]
    .harbor;

test.each([
  [{ 'tests/test.sh': '#!/bin/bash\r\ntrue\r\n' }, 'tests/test.sh has Windows line ends'],
  [{ 'solution/solve.sh': 'true\r' }, 'solution/solve.sh has Windows line ends'],
  [{ 'task.toml': 'agent.timeout_sec = ""' }, 'agent.timeout_sec'],
  [{ 'trajectory.json': '{}' }, 'starting from trajectory.json'],
  [{ 'task.toml': 'agent.timeout_sec = true' }, 'agent.timeout_sec'],
])('a task with %j is refused', async (files, words) => {
  using folder = tempProject({ ...TASK, ...files });
  await expect(read(folder)).rejects.toThrow(words);
});

test("a run's results in the task's own folder do not make it another task", async () => {
  using folder = tempProject(TASK);
  const { checksum } = await read(folder);
  for (const path of ['jobs/run/result.json', 'logs/orchex/run/oracle/result.json']) folder.write(path, '{}');
  expect((await read(folder)).checksum).toBe(checksum);
  folder.write('tests/logs/sample', '');
  expect((await read(folder)).checksum).not.toBe(checksum);
});

test('the refusal gives a filter that leaves out exactly those tasks', async () => {
  const under = (name, files) => Object.entries(files).map(([path, text]) => [`${name}/${path}`, text]);
  using folder = tempProject(
    Object.fromEntries([...under('c++', { 'task.toml': '' }), ...under('c++17', TASK), ...under('c', TASK)]),
  );
  const { message } = await read(folder).catch((error) => error);
  const [, filter] = /--filter '(.*)'$/.exec(message)!;
  expect(selectInstances(findHarborTasks(folder.root), { filter }).map(({ id }) => id)).toEqual([
    'c',
    'c++17',
  ]);
});
