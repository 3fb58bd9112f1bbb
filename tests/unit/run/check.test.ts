import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { temporaryFolder } from '../../../src/core/files.js';
import { parseManifest } from '../../../src/manifest/loader.js';
import { checkManifest } from '../../../src/run/check.js';

test('a check that cannot connect leaves no copy of the project behind', async () => {
  using folder = temporaryFolder('orchex-test-');
  const [root, temporary] = [join(folder.path, 'project'), join(folder.path, 'tmp')];
  for (const path of [root, temporary]) mkdirSync(path);
  for (let index = 0; index < 200; index++) writeFileSync(join(root, `${index}.txt`), `file ${index}`);
  const loaded = await parseManifest({ streams: { one: { owns: ['*.txt'], commands: ['true'] } } }, { root });
  // Once this is loaded, the missing key is noticed while the snapshot is still being taken.
  await import('../../../src/remote/executor.js');
  vi.stubEnv('TMPDIR', temporary);
  onTestFinished(() => {
    vi.unstubAllEnvs();
  });

  const checking = checkManifest(loaded, { root, env: {}, remote: 'https://server.invalid' });
  await expect(checking).rejects.toThrow("--remote needs the server's key");

  await sleep(1000);
  expect(readdirSync(temporary)).toEqual([]);
});
