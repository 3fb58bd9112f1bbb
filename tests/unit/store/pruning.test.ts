import { readdirSync, symlinkSync, utimesSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { cacheBounds, pruneWhenDue } from '../../../src/core/pruning.js';
import { ProjectStore } from '../../../src/store/project.js';
import { pruneProject } from '../../../src/store/pruning.js';
import { tempProject } from '../../support/temp-project.js';

const run = (day) => `2026010${day}-120000000-abcd`;
const hash = (digit) => digit.repeat(64);
const roomy = { count: 100, bytes: 1e9, ageMs: Infinity };
const inRuns = (files) =>
  tempProject(
    Object.fromEntries(Object.entries(files).map(([path, text]) => [`.orchex/runs/${path}`, text])),
  );
const prune = async (project, bound, options = {}) =>
  (
    await pruneProject(new ProjectStore(project.root), {
      bound: { ...roomy, ...bound },
      graceMs: 0,
      dryRun: false,
      ...options,
    })
  ).map(({ name }) => name);

test('what state or a kept run names stays, and a dry run lists the same', async () => {
  using project = inRuns({
    ...Object.fromEntries([...'123456'].map((digit) => [`.state/blobs/${hash(digit)}`, digit])),
    '.state/features/f/a.landed.json': JSON.stringify({ runId: run(1) }),
    // The hash lies across two chunks of the read.
    '.state/features/f/later-kind.json': JSON.stringify([' '.repeat(65_500), hash('4')]),
    '.state/journals/landing-1/landing.json': JSON.stringify([hash('5')]),
    ...Object.fromEntries([...'123'].map((day) => [`${run(day)}/events.jsonl`, `"${hash(day)}"`])),
    'notes/mine.txt': 'not a run',
  });
  const expected = [run(2), hash('2'), hash('6')];

  expect(await prune(project, { count: 0 }, { graceMs: 600_000 })).toEqual([]);
  expect(await prune(project, { count: 1 }, { dryRun: true })).toEqual(expected);
  expect(await prune(project, { count: 1 })).toEqual(expected);
  expect(readdirSync(project.path('.orchex/runs'))).toEqual(['.state', run(1), run(3), 'notes']);
  expect(readdirSync(project.path('.orchex/runs/.state/blobs'))).toEqual([...'1345'].map(hash));
});

test('size and age bound the runs, stale partial files go, and links are not followed', async () => {
  using outside = tempProject({ [hash('1')]: 'mine' });
  using project = inRuns({
    ...Object.fromEntries([...'123'].map((day) => [`${run(day)}/run.json`, '0123456789'])),
    '.state/old.partial': '',
    '.state/new.partial': '',
  });
  symlinkSync(outside.root, project.path('.orchex/runs/.state/blobs'));
  for (const path of ['.state/old.partial', `${run(2)}/run.json`])
    utimesSync(project.path(`.orchex/runs/${path}`), 1, 1);

  expect(await prune(project, { bytes: 25 })).toEqual(['.orchex/runs/.state/old.partial', run(1)]);
  expect(await prune(project, { ageMs: 1e8 })).toEqual([run(2)]);
  expect(outside.exists(hash('1'))).toBe(true);
});

test('a cache is pruned hourly or when it has grown, and a failure is only a warning', async () => {
  using project = tempProject();
  const cache = { folder: project.root, bound: roomy, prune: vi.fn().mockRejectedValue(new Error('busy')) };
  const warn = vi.fn();
  for (const hasGrown of [false, false, true]) await pruneWhenDue({ ...cache, hasGrown }, warn);
  expect(cache.prune).toHaveBeenCalledTimes(2);
  utimesSync(project.path('pruned'), 1, 1);
  await pruneWhenDue(cache, warn);
  expect(warn.mock.calls).toEqual(Array(3).fill([expect.stringContaining('busy')]));
});

test('limits come from the environment', () => {
  expect(cacheBounds({ ORCHEX_LAYERS_MAX_GB: '0.5' }).layers.bytes).toBe(2 ** 29);
  expect(() => cacheBounds({ ORCHEX_RUNS_MAX_COUNT: '-1' })).toThrow('ORCHEX_RUNS_MAX_COUNT is "-1"');
});
