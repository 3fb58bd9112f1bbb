import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { conformance } from '../engine/conformance/conformance.js';
import { manifestProject } from '../support/cli.js';
import {
  CONTAINERD_STORE,
  currentGvisor,
  DEBIAN_GVISOR,
  startCurrentDocker,
} from '../support/current-docker.js';
import { relayIgnoring } from '../support/engine-relay.js';
import { busyboxImage } from '../support/test-images.js';

let docker;
let image;
beforeAll(async () => {
  const runtime = (path, ...args) => ({ path, runtimeArgs: ['--network=none', ...args] });
  const path = await currentGvisor();
  const runtimes = {
    runsc: runtime(path),
    old: runtime(DEBIAN_GVISOR),
    unlimited: runtime(path, '--ignore-cgroups'),
    'no-overlay': runtime(path, '--overlay2=none'),
  };
  docker = await startCurrentDocker({ ...CONTAINERD_STORE, runtimes });
  image = await busyboxImage(docker.engine);
}, 1_200_000);
afterAll(() => docker?.[Symbol.asyncDispose]());

conformance('gVisor', () => docker, { runtime: 'runsc' });

describe('under gVisor', () => {
  async function cli(command, runtime, DOCKER_HOST = docker.host) {
    using project = manifestProject({ sandbox: { image, runtime }, streams: { a: { commands: ['true'] } } });
    const { exitCode, stdout, stderr } = await project.cli([command], { env: { DOCKER_HOST } });
    return [exitCode, stdout + stderr];
  }

  test("doctor's probes break no protection and no limit", async () => {
    const [exitCode, output] = await cli('doctor', 'runsc');
    expect(exitCode, output).toBe(0);
  });

  test('a release that lets a file be replaced is refused', async () => {
    expect(await cli('run', 'old')).toEqual([
      3,
      expect.stringMatching(/forbidden replacement succeeded.*release 20260622/),
    ]);
  });

  test('a limit that gVisor or the engine drops is refused', async () => {
    expect(await cli('run', 'unlimited')).toEqual([
      3,
      expect.stringMatching(/limits: memory\..*--ignore-cgroups/),
    ]);
    using relay = await relayIgnoring(docker.host, ['NanoCpus']);
    expect(await cli('run', 'runsc', relay.host)).toEqual([3, expect.stringContaining('limits: cpu.')]);
  });

  test('an engine too old for annotations is refused, until the overlay is turned off', async () => {
    using relay = await relayIgnoring(docker.host, ['Annotations']);
    expect(await cli('run', 'runsc', relay.host)).toEqual([3, expect.stringContaining('--overlay2=none')]);
    expect(await cli('run', 'no-overlay', relay.host)).toEqual([0, expect.any(String)]);
  });
});
