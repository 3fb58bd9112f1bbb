import { expect } from 'vitest';
import { conformance } from '../engine/conformance/conformance.js';
import { CONTAINERD_STORE, startCurrentDocker } from '../support/current-docker.js';

conformance('Docker with the containerd store', async (onEnd) => {
  const docker = await startCurrentDocker(CONTAINERD_STORE);
  onEnd(() => docker[Symbol.asyncDispose]());
  const { ServerVersion, DriverStatus } = await docker.engine.docker.info();
  expect(Number.parseInt(ServerVersion)).toBeGreaterThanOrEqual(28);
  expect(DriverStatus.flat()).toContain('io.containerd.snapshotter.v1');
  return docker;
});
