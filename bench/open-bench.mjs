import { mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Host } from '../src/attempt/host.ts';
import { lazy, remember } from '../src/core/memoize.ts';
import { resolveImage } from '../src/sandbox/docker/layers.ts';
import { DockerProvider } from '../src/sandbox/docker/provider.ts';
import { ProjectStore } from '../src/store/project.ts';
import { engineAddresses, engineName } from './engines.mjs';
import { watchLayers } from './new-layers.mjs';
import { openSandcastle } from './open-sandcastle.mjs';
import { copiedProject, downloadedProject, generatedProject } from './projects.mjs';
import { runProgram } from './run-program.mjs';

/**
 * What the measures share, on the main engine. `onEachEngine` gives the same for every engine, with the same projects.
 * Disposing it removes the projects and their layers, and stops the engine that it started.
 */
export async function openBench(options, signal) {
  const cleanUps = [];
  const onEnd = (cleanUp) => cleanUps.unshift(cleanUp);
  async function close() {
    for (const cleanUp of cleanUps) {
      try {
        await cleanUp();
      } catch (error) {
        console.error(`Could not clean up: ${error.message}`);
      }
    }
  }

  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'orchex-bench-')));
  onEnd(() => rmSync(folder, { recursive: true, force: true }));
  const newRoot = () => mkdtempSync(join(folder, 'project-'));
  const generate = (files) => generatedProject(newRoot(), files);
  const shared = {
    ...options,
    slowRepeats: Math.ceil(options.repeats / 2),
    signal,
    onEnd,
    newRoot,
    generate,
    tiny: lazy(() => generate(40)),
    small: lazy(() => generate(2000)),
    large: lazy(() => generate(20_000)),
    real: lazy(() =>
      options.project ? copiedProject(newRoot(), options.project) : downloadedProject(newRoot()),
    ),
  };

  try {
    const env = { ...process.env };
    const addresses = await engineAddresses(options.engine, { env, folder, onEnd });
    const benches = addresses.map((address) =>
      lazy(async () => onEngine(shared, { ...env, DOCKER_HOST: await address() })),
    );
    const bench = await benches[0]();
    // Sandcastle starts the Docker CLI with this process's environment.
    process.env.DOCKER_HOST = bench.env.DOCKER_HOST;
    const sandcastle = lazy(async () => {
      const peer = await openSandcastle(bench);
      onEnd(peer.removeImage);
      return peer;
    });
    const onEachEngine = () => Promise.all(benches.map((open) => open()));
    return { ...bench, sandcastle, onEachEngine, [Symbol.asyncDispose]: close };
  } catch (error) {
    await close();
    throw error;
  }
}

async function onEngine(shared, env) {
  const { onEnd, signal } = shared;
  const host = await DockerProvider.connect(env, console.error);
  onEnd(() => host[Symbol.asyncDispose]());
  const image = await resolveImage(host.engine, {}, { root: '.', env, onProgress: console.error });
  // All projects share this layer, so it is made before the watch begins.
  await host.imageLayer({ root: '.' }, { signal, emit() {} });
  const removeNewLayers = await watchLayers(host.engine);

  const hosts = new Map();
  async function openHost({ root }) {
    const store = new ProjectStore(root);
    store.create();
    return Host.open({ root, env, store });
  }
  async function removeLayers() {
    // A host remembers its layers.
    for (const each of hosts.values()) await (await each)[Symbol.asyncDispose]();
    hosts.clear();
    await removeNewLayers();
  }
  onEnd(removeLayers);

  const docker = (...args) => runProgram('docker', args, { env });
  return {
    ...shared,
    env,
    // Node loads extra certificates as it starts, which would pad both sides of a ratio.
    timedEnv: { ...env, NODE_EXTRA_CA_CERTS: undefined },
    engineName: await engineName(host.engine),
    host,
    image,
    docker,
    removeLayers,
    // By root, since some measures move their project.
    hostFor: (project) => remember(hosts, project.root, () => openHost(project)),
    // Our containers have no network either, and making one would slow the peer down.
    dockerRun: async (reference = image.reference) =>
      (await docker('run', '--rm', '--network', 'none', reference, 'true')).ms,
  };
}
