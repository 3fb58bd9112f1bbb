import { expect, test } from 'vitest';
import { compareRuns } from '../../../src/eval/comparison.js';
import { tempProject } from '../../support/temp-project.js';

const trial = (instanceId, outcome, repeat = 1) => ({ instanceId, outcome, repeat, agent: { costUsd: 0.5 } });
const files = {
  'run/model/result.json': JSON.stringify({
    formatVersion: 1,
    trials: [
      trial('a', 'resolved'),
      trial('b', 'resolved'),
      trial('c', 'timed_out'),
      trial('c', 'resolved', 2),
      trial('d', 'empty_patch'),
      trial('e', 'infrastructure'),
      trial('f', 'resolved'),
    ],
  }),
  'official.json': JSON.stringify({
    resolved_ids: ['a', 'c', 'e', 'g'],
    unresolved_ids: ['b', 'f'],
    error_ids: ['d'],
    infra_failure_ids: ['f'],
  }),
  'other.json': JSON.stringify({ resolved_ids: ['z'], unresolved_ids: [] }),
  'broken.json': '{',
  'list.json': '[]',
};

test('pairs a run folder with an official summary, without what has no verdict', async () => {
  using project = tempProject(files);
  expect(await compareRuns(project.path('run'), project.path('official.json'))).toMatchObject({
    a: { resolved: 2, costUsd: 2 },
    b: { resolved: 2, costUsd: null },
    both: ['a'],
    onlyA: ['b'],
    onlyB: ['c'],
    neither: ['d'],
    leftOut: ['e', 'f', 'g'],
    pValue: 1,
  });
});

test.each([
  ['other.json', 'no graded instance in common'],
  ['broken.json', 'is not valid JSON'],
  ['list.json', 'is neither'],
  ['missing', 'does not exist'],
  ['.', 'holds no result.json'],
])('refuses %s', async (path, message) => {
  using project = tempProject(files);
  await expect(compareRuns(project.path('run/model'), project.path(path))).rejects.toThrow(message);
});
