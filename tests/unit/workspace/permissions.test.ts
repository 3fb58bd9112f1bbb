import { chmodSync, lchownSync, lstatSync } from 'node:fs';
import { expect, test } from 'vitest';
import { invertArtifact, land } from '../../../src/workspace/landing.js';
import { link, workbench } from './workbench.js';

test.runIf(process.getuid() === 0)("what root lands keeps its owner, or gets its folder's", async () => {
  const files = { edited: '1', gone: '1', link: link('edited'), 'team/kept': '1' };
  using bench = workbench(files);
  for (const path of ['', 'link']) lchownSync(bench.path(path), 1000, 1000);
  lchownSync(bench.path('gone'), 1005, 1006);
  lchownSync(bench.path('edited'), 1001, 1002);
  lchownSync(bench.path('team'), 1003, 1004);
  chmodSync(bench.path('edited'), 0o640);
  const ownerOf = (path) => `${lstatSync(bench.path(path)).uid}:${lstatSync(bench.path(path)).gid}`;
  const artifact = await bench.artifactTo({
    edited: '2',
    link: link('team'),
    'team/kept': '1',
    'team/new/deep/file': '1',
  });

  await land(bench.root, artifact, bench.landing);
  expect(['edited', 'link', 'team/new', 'team/new/deep', 'team/new/deep/file'].map(ownerOf)).toEqual([
    '1001:1002',
    '1000:1000',
    ...Array(3).fill('1003:1004'),
  ]);
  expect(lstatSync(bench.path('edited')).mode & 0o777).toBe(0o640);

  await land(bench.root, invertArtifact(artifact), { ...bench.landing, restoring: true });
  expect(['edited', 'gone', 'link'].map(ownerOf)).toEqual(['1001:1002', '1005:1006', '1000:1000']);
});

test('an undo gives deleted files and their folders the modes that they had', async () => {
  using bench = workbench({ key: '1', 'private/deep/notes': '1', kept: '1' });
  const modes = { key: 0o600, private: 0o700, 'private/deep': 0o750, 'private/deep/notes': 0o664 };
  for (const [path, mode] of Object.entries(modes)) chmodSync(bench.path(path), mode);
  const artifact = await bench.artifactTo({ kept: '1' });

  await land(bench.root, artifact, bench.landing);
  expect(bench.exists('private')).toBe(false);
  await land(bench.root, invertArtifact(artifact), { ...bench.landing, restoring: true });

  expect(Object.keys(modes).map((path) => lstatSync(bench.path(path)).mode & 0o777)).toEqual(
    Object.values(modes),
  );
});
