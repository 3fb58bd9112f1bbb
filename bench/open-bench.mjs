import { mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Host } from '../src/attempt/host.ts';
import { packagePath } from '../src/core/directories.ts';
import { lazy, remember } from '../src/core/memoize.ts';
import { resolveImage } from '../src/sandbox/docker/layers.ts';
import { DockerProvider } from '../src/sandbox/docker/provider.ts';
import { ProjectStore } from '../src/store/project.ts';
import { openSandcastle } from './open-sandcastle.mjs';
import { removeSnapshotLayer } from './our-sandbox.mjs';
import { copiedProject, generatedProject } from './projects.mjs';
import { runProgram } from './run-program.mjs';

/** What the measures share. Disposing it removes the projects and their images. */
export async function openBench(options, signal) {
  const env = { ...process.env };
  const host = await DockerProvider.connect(env, console.error);
  const image = await resolveImage(host.engine, {}, { root: '.', env, onProgress: console.error });
  // Sandcastle starts the Docker CLI with this process's environment.
  process.env.DOCKER_HOST = host.engine.host;
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'orchex-bench-')));
  const projects = [];
  const keep = (project) => (projects.push(project), project);
  const newRoot = () => mkdtempSync(join(folder, 'project-'));
  const generate = async (files) => keep(await generatedProject(newRoot(), files));
  const docker = (...args) => runProgram('docker', args);
  const hosts = new Map();
  async function openHost({ root }) {
    const store = new ProjectStore(root);
    store.create();
    return Host.open({ root, env, store });
  }
  let peer;

  const bench = {
    ...options,
    slowRepeats: Math.ceil(options.repeats / 2),
    env,
    // Node loads extra certificates as it starts, which would pad both sides of a ratio.
    timedEnv: { ...env, NODE_EXTRA_CA_CERTS: undefined },
    signal,
    host,
    image,
    docker,
    generate,
    // By root, since some measures move their project.
    hostFor: (project) => remember(hosts, project.root, () => openHost(project)),
    tiny: lazy(() => generate(40)),
    small: lazy(() => generate(2000)),
    large: lazy(() => generate(20_000)),
    real: lazy(async () => keep(await copiedProject(newRoot(), options.project ?? packagePath()))),
    // Our containers have no network either, and making one would slow the peer down.
    dockerRun: async () => (await docker('run', '--rm', '--network', 'none', image.reference, 'true')).ms,
    sandcastle: () => (peer ??= openSandcastle(bench)),
    async [Symbol.asyncDispose]() {
      const warn = (error) => console.error(`Could not clean up: ${error.message}`);
      for (const project of projects) await removeSnapshotLayer(bench, project).catch(warn);
      await peer?.then((sandcastle) => sandcastle.removeImage()).catch(warn);
      for (const each of [...hosts.values(), host]) await (await each)[Symbol.asyncDispose]();
      rmSync(folder, { recursive: true, force: true });
    },
  };
  return bench;
}
