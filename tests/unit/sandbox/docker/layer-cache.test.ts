import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tryMachineLock } from '../../../../src/core/locks.js';
import { LayerCache } from '../../../../src/sandbox/docker/layer-cache.js';
import { tempProject } from '../../../support/temp-project.js';

test("an interrupt ends the wait for another process's layer", async () => {
  using folder = tempProject();
  const cache = new LayerCache({ id: 'engine' }, folder.root);
  const release = await tryMachineLock(join(cache.uses.folder, 'key'));
  const interrupt = new AbortController();

  const waiting = cache.obtain('key', () => Promise.reject(new Error('built')), interrupt.signal);
  interrupt.abort(new Error('interrupted'));

  await expect(waiting).rejects.toThrow('interrupted');
  await release();
});
