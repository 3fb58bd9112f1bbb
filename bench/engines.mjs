// The engines that the benchmark runs on: a current Docker that it starts itself, the machine's own, or one at an address.
import { rmSync } from 'node:fs';
import { defaultImage, defaultImageReference } from '../src/sandbox/docker/images/default-image.ts';
import { connectEngine } from '../src/sandbox/docker/engine/connect.ts';
import { ensureImage, followProgress } from '../src/sandbox/docker/images/image.ts';
import { ImageUses } from '../src/sandbox/docker/images/uses.ts';
import { cacheDirectory } from '../src/core/directories.ts';
import { CONTAINERD_STORE, startCurrentDocker } from '../tests/support/current-docker.ts';

export const DEFAULT_ENGINES = ['current', 'machine'];

/**
 * Gives each engine's address, as a function that connects when first called. `onEnd` is given what stops them.
 * Sandcastle mounts its worktree, so an engine must see `folder` at the same path.
 */
export async function engineAddresses(names, { env, folder, onEnd }) {
  const options = { env, onProgress: console.error };
  const machine = () => connectEngine(options);

  async function current() {
    console.error('Starting a current Docker. The first time, installing it takes a minute or two.');
    const docker = await startCurrentDocker(CONTAINERD_STORE, folder);
    onEnd(async () => {
      await docker[Symbol.asyncDispose]();
      rmSync(new ImageUses(docker.engine, cacheDirectory(env)).folder, { recursive: true, force: true });
    });
    // Copied, so that both engines run the same image.
    await ensureImage(docker.engine, defaultImageReference(), options, async () => {
      const source = await machine();
      const { reference } = await defaultImage(source, options);
      await followProgress(
        await docker.engine.docker.loadImage(await source.docker.getImage(reference).get()),
      );
    });
    return docker.host;
  }

  const addresses = [];
  for (const name of names ?? DEFAULT_ENGINES) {
    if (name === 'machine') addresses.push(async () => (await machine()).host);
    else if (name !== 'current') addresses.push(async () => name);
    else {
      try {
        const host = await current();
        addresses.push(async () => host);
      } catch (error) {
        if (names) throw error;
        console.error(
          `Using only the machine's engine. A current Docker cannot be started: ${error.message}`,
        );
      }
    }
  }
  return addresses;
}

export async function engineName({ docker, flavour }) {
  const { ServerVersion, Driver, DriverStatus } = await docker.info();
  const isContainerd = DriverStatus?.flat().includes('io.containerd.snapshotter.v1');
  const program = flavour === 'docker' ? 'Docker' : 'Podman';
  return `${program} ${ServerVersion.replace(/\+.*/, '')}, ${isContainerd ? 'containerd store' : Driver}`;
}
