import { expect, test } from 'vitest';
import { digestOf } from '../../src/core/files.js';
import { benchmarkTasks } from '../support/benchmark-tasks.js';
import { startCli } from '../support/cli.js';
import { startServe } from '../support/server.js';
import { tempProject } from '../support/temp-project.js';

const { image, records, patches, harness, official } = await benchmarkTasks();
const BINARY =
  'diff --git a/a.png b/a.png\nindex 1234567..89abcde 100644\nBinary files a/a.png and b/a.png differ\n';

async function grade(project, flags, env = {}) {
  const line = ['eval', 'grade', '-d', 'tasks.json', '--harness', 'harness', '--no-network', ...flags];
  const { stdout, stderr } = await startCli(['-C', project.root, '--json', ...line], { env });
  expect(stdout, stderr).not.toBe('');
  return JSON.parse(stdout).trials.map(({ outcome }) => outcome);
}

test("gold resolves each benchmark's task on a server, and tests get their image_assets there", async () => {
  await using server = await startServe({ policy: { evaluation: true, images: [image] } });
  // Nothing is downloaded from loopback, so the file comes from the cache.
  const url = `${server.url}/a.png`;
  const withAssets = {
    ...official,
    image,
    image_assets: { test_patch: [{ path: 'pictures/a b.png', url }] },
    eval_script: official.eval_script.replace('python -m', "grep -q cached 'pictures/a b.png' && python -m"),
  };
  using project = tempProject({
    ...harness,
    'tasks.json': JSON.stringify([...records, withAssets]),
    [`cache/image-assets/${digestOf(url)}`]: 'cached',
  });
  const env = { ...server.clientEnv, ORCHEX_CACHE_DIR: project.path('cache') };
  expect(await grade(project, ['-p', 'gold', '--remote', server.url], env)).toEqual(
    Array(5).fill('resolved'),
  );
  expect(JSON.parse(project.read('logs/run_evaluation/run/gold/eval_results.json'))).toEqual({
    [records[0].instance_id]: true,
  });
});

test('a patch that rewrites the tests resolves none', async () => {
  const rewrite = `--- a/tests/test_half.py
+++ b/tests/test_half.py
@@ -6,2 +6,2 @@
     def test_half(self):
-        self.assertEqual(mean([1, 2]), 1.5)
+        pass
`;
  // Pro drops binary files from a patch, V2 cannot merge two new files, and SWE-smith's tests are there already.
  const given = [BINARY + patches.editsTests, patches.editsTests, patches.editsTests, rewrite];
  using project = tempProject({
    ...harness,
    'tasks.json': JSON.stringify(records),
    'p.json': JSON.stringify(records.map(({ instance_id }, at) => ({ instance_id, patch: given[at] }))),
  });
  expect(await grade(project, ['-p', 'p.json'])).toEqual([
    'unresolved',
    'unresolved',
    'patch_failed',
    'unresolved',
  ]);
});
