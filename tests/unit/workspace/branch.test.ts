import { expect, test } from 'vitest';
import { commitToBranch, planBranch } from '../../../src/workspace/branch.js';
import { workbench } from './workbench.js';

test('a branch gets every file whole, or is not made', async () => {
  using bench = workbench({}, { git: true });
  const large = 'x'.repeat(3_000_000);
  const first = await bench.artifactTo({ 'a "é".txt': 'é', large });
  const second = await bench.artifactTo({ lost: 'lost' });
  const commit = async (name, ...artifacts) =>
    commitToBranch(
      bench.root,
      await planBranch(bench.root, name),
      artifacts.map((artifact) => ({ message: 'Café\n', artifact })),
      bench.blobs,
    );

  await commit('whole', first);
  bench.blobs.remove(second[0].after.hash);
  await expect(commit('broken', first, second)).rejects.toThrow('could not write the branch broken');

  expect(bench.git('branch', '--format=%(refname:short) %(subject)')).toBe('main initial\nwhole Café\n');
  expect([bench.git('show', 'whole:a "é".txt'), bench.git('cat-file', '-s', 'whole:large')]).toEqual([
    'é',
    '3000000\n',
  ]);
});
