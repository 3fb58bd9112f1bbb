import { expect } from 'vitest';
import { conformance } from '../engine/conformance/conformance.js';
import { startCurrentDocker } from '../support/current-docker.js';

conformance('Docker on vfs', async (onEnd) => {
  const docker = await startCurrentDocker({ 'storage-driver': 'vfs' });
  onEnd(() => docker[Symbol.asyncDispose]());
  expect(await docker.engine.docker.info()).toMatchObject({ Driver: 'vfs' });
  return docker;
});
