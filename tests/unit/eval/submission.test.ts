import { readdirSync, rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { readEvaluation } from '../../../src/eval/stored-result.js';
import { writeSubmission } from '../../../src/eval/submission.js';
import { tempProject } from '../../support/temp-project.js';
import { evaluationFiles, FOLDER, sampleExperiment } from './sample-evaluation.js';

const submit = async (project, repeat) =>
  writeSubmission(await readEvaluation(project.path(FOLDER)), project.path('new/out'), repeat);
const GOOD = ['a', 'resolved'];

test('holds the predictions, logs and trajectories, and leaves empty what only the user knows', async () => {
  using project = tempProject(
    evaluationFiles([GOOD, ['b', 'patch_failed'], ['c', 'empty_patch'], ['d', 'no_prediction']]),
  );
  const { toFillIn, warnings } = await submit(project);

  expect(readdirSync(project.path('new/out'), { recursive: true }).sort().join(' ')).toBe(
    'README.md all_preds.jsonl logs logs/a logs/a/patch.diff logs/a/report.json logs/a/test_output.txt ' +
      'logs/b logs/b/patch.diff metadata.yaml trajs trajs/a.json trajs/b.json trajs/c.json',
  );
  const lines = project.read('new/out/all_preds.jsonl').trim().split('\n');
  expect(lines.map((line) => JSON.parse(line))).toEqual(
    Object.entries({ a: 'patch.diff of a1', b: 'patch.diff of b1', c: '' }).map(([id, patch]) => ({
      instance_id: id,
      model_name_or_path: 'anthropic/m',
      model_patch: patch,
    })),
  );
  expect(parse(project.read('new/out/metadata.yaml')).tags).toEqual({
    checked: false,
    model: ['m'],
    org: null,
    os_model: null,
    os_system: null,
    system: { attempts: 1 },
  });
  expect(toFillIn).toEqual(expect.arrayContaining(['info.name', 'tags.os_system']));
  expect(project.read('new/out/README.md')).toMatch(
    /SWE-bench_Verified.*1 of the 4 instances.*Turn limit: 250/s,
  );
  expect(warnings).toEqual(['The leaderboard counts all 500 instances, and the folder holds only 3.']);
  await expect(submit(project)).rejects.toThrow('exists already');
});

test('takes the repeat that the user chooses, and says so', async () => {
  const experiment = sampleExperiment({ agent: { name: 'command', version: 'abc' } });
  using project = tempProject(
    evaluationFiles([GOOD, ['a', 'unresolved', { repeat: 2 }]], { repeats: 2, experiment }),
  );
  for (const repeat of [undefined, 3]) await expect(submit(project, repeat)).rejects.toThrow('--repeat');
  expect((await submit(project, 2)).toFillIn).toContain('tags.system.attempts');
  expect(project.read('new/out/logs/a/report.json')).toBe('report.json of a2');
  expect(project.read('new/out/trajs/a.json')).toContain('Fix a2.');
  expect(project.read('new/out/README.md')).toContain('Repeat: 2 of 2');
});

test.each([
  [[GOOD], { model: 'gold' }, 'own solutions'],
  [[GOOD, ['b', 'infrastructure']], {}, 'No verdict for b.'],
  [[['a', 'no_prediction']], {}, 'No verdict for any instance.'],
  [[['a', 'resolved', { logs: 'jobs/r/a__1' }]], {}, 'Harbor tasks'],
  [[GOOD, ['b', 'resolved', { logs: 'private' }]], {}, 'has no patch.diff for b'],
  [[['a', 'empty_patch', { instanceId: '../../x' }]], {}, 'cannot name a folder'],
])('refuses %j with %j, and writes nothing', async (trials, heading, message) => {
  using project = tempProject({
    ...evaluationFiles(trials, heading),
    'private/patch.diff': '',
    'new/kept': '',
  });
  await expect(submit(project)).rejects.toThrow(message);
  expect(readdirSync(project.path('new'))).toEqual(['kept']);
});

test('names the instances that have no transcript', async () => {
  using project = tempProject(evaluationFiles([GOOD]));
  rmSync(project.path(`${FOLDER}/transcripts`), { recursive: true });
  expect((await submit(project)).warnings).toContain('Add a trajectory to trajs/ for each of: a');
});
