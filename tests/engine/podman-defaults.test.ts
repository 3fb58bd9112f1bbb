import { describe, expect, test } from 'vitest';
import { connectEngine } from '../../src/sandbox/docker/engine/connect.js';
import { manifestProject } from '../support/cli.js';
import { startPodman } from '../support/podman.js';
import { tempProject } from '../support/temp-project.js';
import { busyboxImage } from '../support/test-images.js';

const SECRET = 'of-the-host';

/** A Podman whose two files of defaults come from `configure`, which gets a folder with a secret. */
async function configuredPodman(configure) {
  const host = tempProject({ 'secrets/key': SECRET });
  const { mounts, containers } = configure(host.path('secrets'));
  host.write('mounts.conf', mounts);
  host.write('containers.conf', `[containers]\n${containers}`);
  const podman = await startPodman({
    flags: { 'default-mounts-file': host.path('mounts.conf') },
    env: { CONTAINERS_CONF: host.path('containers.conf'), TOKEN: SECRET, ftp_proxy: SECRET },
  });
  const env = { DOCKER_HOST: podman.host };
  const image = await busyboxImage(await connectEngine({ env, onProgress() {} }));
  return {
    async run(command, sandbox) {
      using project = manifestProject({
        sandbox: { image, ...sandbox },
        streams: { a: { owns: ['seen'], commands: [`{ ${command}; } > seen`] } },
      });
      return {
        ...(await project.run({ env })),
        seen: project.exists('seen') ? project.read('seen') : undefined,
      };
    },
    async [Symbol.asyncDispose]() {
      await podman[Symbol.asyncDispose]();
      host[Symbol.dispose]();
    },
  };
}

describe.concurrent("Podman's defaults", () => {
  test("Fedora's mounts.conf, the host's variables and its namespaces do not reach a sandbox", async () => {
    await using podman = await configuredPodman((secrets) => ({
      mounts: `${secrets}:/run/secrets\n`,
      containers:
        'env = ["TOKEN"]\nenv_host = true\nhttp_proxy = true\npidns = "host"\nipcns = "host"\nutsns = "host"\n',
    }));

    const run = await podman.run('cat /run/secrets/*; cat /proc/1/environ /proc/1/cmdline; env', {
      runtime: 'runc',
    });

    expect([run.exitCode, run.seen], run.stderr).toEqual([0, expect.stringContaining('runner.cjs')]);
    expect(run.seen).not.toContain(SECRET);
  });

  test('any other mount or device stops the run, and so does a runtime that Podman would ignore', async () => {
    await using podman = await configuredPodman((secrets) => ({
      mounts: `${secrets}:/opt/with space\n${secrets}/key:/etc/resolv.conf\n`,
      containers: `volumes = ["${secrets}:/mnt:ro", "${secrets}/key:/etc/localtime"]\ndevices = ["/dev/zero:/dev/extra"]\n`,
    }));

    expect(await podman.run('true')).toMatchObject({
      exitCode: 3,
      seen: undefined,
      stderr: expect.stringMatching(
        /: \/dev\/extra, \/etc\/localtime, \/etc\/resolv\.conf, \/mnt, \/opt\/with space\. .*containers\.conf.*mounts\.conf/,
      ),
    });
    expect(await podman.run('true', { runtime: 'runsc' })).toMatchObject({
      exitCode: 3,
      stderr: expect.stringContaining('podman --runtime runsc system service'),
    });
  });
});
