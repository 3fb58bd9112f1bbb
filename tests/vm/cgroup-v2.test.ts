import { afterAll, beforeAll, expect, test } from 'vitest';
import { connectEngine } from '../../src/sandbox/docker/engine/connect.js';
import { conformance } from '../engine/conformance/conformance.js';
import { manifestProject, startCli } from '../support/cli.js';
import { relayIgnoring } from '../support/engine-relay.js';
import { busyboxImage } from '../support/test-images.js';
import { startVirtualMachine } from '../support/virtual-machine.js';

let machine;
beforeAll(async () => void (machine = await startVirtualMachine()), 3_600_000);
afterAll(() => machine?.[Symbol.asyncDispose]());

async function runOn(DOCKER_HOST) {
  const image = await busyboxImage(await connectEngine({ env: { DOCKER_HOST }, onProgress() {} }));
  using project = manifestProject({ sandbox: { image }, streams: { a: { commands: ['true'] } } });
  return await project.run({ env: { DOCKER_HOST } });
}

test.for(['docker', 'podman'])('%s is on cgroup v2, and is refused if it leaves swap open', async (name) => {
  const env = { DOCKER_HOST: machine.hosts[name] };
  const info = await (await connectEngine({ env, onProgress() {} })).docker.info();
  expect([info.CgroupVersion, info.Rootless]).toEqual(['2', name === 'podman' || undefined]);
  expect((await startCli(['engine', 'status'], { env })).stdout).toContain('memory, swap, cpu, pids');

  using relay = await relayIgnoring(env.DOCKER_HOST, ['MemorySwap']);
  expect(await runOn(relay.host)).toMatchObject({
    exitCode: 3,
    stderr: expect.stringContaining('these limits: swap.'),
  });
});

test('a rootless Podman without the CPU controller is refused, and told how to get it', async () => {
  expect(await runOn(machine.hosts.undelegated)).toMatchObject({
    exitCode: 3,
    stderr: expect.stringMatching(/these limits: cpu\..*Delegate=cpu memory pids/),
  });
});

conformance('Docker on cgroup v2', () => ({ host: machine.hosts.docker }));
conformance('Rootless Podman on cgroup v2', () => ({ host: machine.hosts.podman }));
