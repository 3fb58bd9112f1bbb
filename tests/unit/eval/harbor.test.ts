import { expect, test } from 'vitest';
import { checksumOf } from '../../../src/eval/benchmarks/harbor/files.js';
import { rewardsIn } from '../../../src/eval/benchmarks/harbor/verifier.js';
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
