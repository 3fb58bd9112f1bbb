// The runner needs Node in any image, so every sandbox mounts a volume that holds a Node with its loader and libraries.
import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { createReadStream, readFileSync, statSync } from 'node:fs';
import { basename } from 'node:path';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { promisify } from 'node:util';
import type { Container } from 'dockerode';
import { EnvironmentError } from '../../../core/errors.js';
import { shortDigest } from '../../../core/files.js';
import { withMachineLock } from '../../../core/locks.js';
import { CONTAINER } from '../../../protocol/container-layout.js';
import {
  type Engine,
  type EngineOptions,
  imageArchitecture,
  LABEL,
  labels,
  reasonOf,
} from '../engine/engine.js';
import { defaultImage, defaultImageReference } from './default-image.js';
import type { Image } from './image.js';

export const NODE_COMMAND = [
  `${CONTAINER.runtime}/lib/ld.so`,
  '--library-path',
  `${CONTAINER.runtime}/lib`,
  `${CONTAINER.runtime}/libexec/node`,
];

/** Node is started through the loader, so `process.execPath` is the loader. This script serves as `node` instead. */
const WRAPPER = `#!/bin/sh\nexec ${NODE_COMMAND.join(' ')} "$@"\n`;

/** Fills the volume from the Node of the image that it runs in, with the same layout as `hostNodeArchive`. */
export const COPY_IMAGE_NODE = `set -e
cd ${CONTAINER.runtime}
mkdir -p bin lib libexec
cp -L "$(command -v node)" libexec/node
for file in $(ldd libexec/node | grep -o '/[^ ]*'); do
  case "$file" in */ld-*|*/ld64.*) cp -L "$file" lib/ld.so ;; *) cp -L "$file" lib/ ;; esac
done
printf %s '${WRAPPER}' > bin/node
chmod -R 755 .`;

const LOADER = /^ld(-|64\.)/;

// A distribution's Node may load built-in modules from files that we do not copy, so this tries a few.
const SMOKE_TEST = [...NODE_COMMAND, '-e', 'require("node:crypto"); new Headers(); import("node:fs")'];
const PREFIX = 'orchex-runtime-';
/** A volume can be neither renamed nor relabelled, so a second, empty volume with this suffix marks it as complete. */
const READY = '-ready';
const ABANDONED_AFTER_MS = 60 * 60 * 1000;

export interface Runtime {
  volume: string;
  mountPath: typeof CONTAINER.runtime;
  /** Starts Node in any image: the loader, its library path, and Node. */
  nodeCommand: string[];
}

/** Where the files come from: an archive, or a script that runs in the default image. */
interface RuntimeSource {
  imageId: string;
  archive?: Readable;
  script?: string;
}

/**
 * A volume with a Node that runs in any image, to be mounted read-only. One API call if it exists. It has its own loader,
 * so the engine's own Node serves in an image of another platform too, and is not emulated.
 */
export async function ensureRuntime(engine: Engine, image: Image, options: EngineOptions): Promise<Runtime> {
  const [fromHost, fromImage] = currentDigests(engine);
  const findReady = async () => {
    const names = await runtimeVolumes(engine);
    const ready = names.filter((name) => names.includes(name + READY));
    return [fromHost, fromImage].flatMap((digest) =>
      ready.filter((name) => name.startsWith(`${PREFIX}${digest}-`)),
    )[0];
  };
  const create = async () => {
    options.onProgress('Preparing Node for the sandboxes');
    await removeAbandoned(engine);
    if (fromHost) {
      try {
        return await createVolume(engine, fromHost, { imageId: image.id, archive: await hostNodeArchive() });
      } catch (error) {
        options.onProgress(
          `This machine's Node does not run in a container (${reasonOf(error)}). Taking the default image's.`,
        );
      }
    }
    const { id } = await defaultImage(engine, { ...options, platform: undefined });
    return createVolume(engine, fromImage, { imageId: id, script: COPY_IMAGE_NODE }).catch(
      (error: unknown) => {
        throw new EnvironmentError(
          `Cannot prepare Node for the sandboxes: ${reasonOf(error)}\nCheck that the engine can run containers and has disk space.`,
          { cause: error },
        );
      },
    );
  };
  const volume =
    (await findReady()) ??
    (await withMachineLock(`${engine.id} runtime`, {}, async () => (await findReady()) ?? create()));
  return { volume, mountPath: CONTAINER.runtime, nodeCommand: [...NODE_COMMAND] };
}

/** The volumes that this version would not use, or all. Each is a list of names, to be removed in order. */
export async function removableRuntimes(engine: Engine, all: boolean): Promise<string[][]> {
  const names = (await runtimeVolumes(engine)).filter((name) => name.startsWith(PREFIX));
  const kept = all ? [] : currentDigests(engine);
  return names
    .filter((name) => !name.endsWith(READY) && !kept.some((digest) => name.startsWith(`${PREFIX}${digest}-`)))
    .map((name) => [name + READY, name].filter((each) => names.includes(each)));
}

function currentDigests(engine: Engine): [fromHost: string | undefined, fromImage: string] {
  return [hostNodeDigest(engine), shortDigest(COPY_IMAGE_NODE, defaultImageReference())];
}

async function runtimeVolumes(engine: Engine): Promise<string[]> {
  const { Volumes } = await engine.docker.listVolumes({ filters: { label: [`${LABEL}=runtime`] } });
  return (Volumes ?? []).map((volume) => volume.Name).sort();
}

/** Every try has a name of its own, so two machines that share an engine never write to one volume. */
async function createVolume(engine: Engine, digest: string, source: RuntimeSource): Promise<string> {
  const name = `${PREFIX}${digest}-${Date.now().toString(36)}-${randomBytes(3).toString('hex')}`;
  await engine.docker.createVolume({ Name: name, Labels: labels('runtime') });
  try {
    await fillRuntime(engine, name, source);
  } catch (error) {
    await tryToRemove(engine, name);
    throw error;
  }
  await engine.docker.createVolume({ Name: name + READY, Labels: labels('runtime') });
  return name;
}

/** Clears away what killed processes left. Best effort: the engine refuses to remove a volume that a sandbox uses. */
async function removeAbandoned(engine: Engine): Promise<void> {
  const names = await runtimeVolumes(engine);
  for (const name of names.filter((each) => !each.endsWith(READY) && !names.includes(each + READY))) {
    const createdAt = Number.parseInt(name.split('-').at(-2) ?? '', 36);
    if (!(Date.now() - createdAt > ABANDONED_AFTER_MS)) continue;
    const filters = { label: [`${LABEL}=runtime`], volume: [name] };
    const fillers = await engine.docker.listContainers({ all: true, filters });
    await Promise.allSettled(fillers.map(({ Id }) => engine.docker.getContainer(Id).remove({ force: true })));
    await tryToRemove(engine, name);
  }
}

async function tryToRemove(engine: Engine, volume: string): Promise<void> {
  await Promise.allSettled([engine.docker.getVolume(volume).remove()]);
}

/** Fills a volume, and proves in a container that its Node runs. */
export async function fillRuntime(engine: Engine, volume: string, source: RuntimeSource): Promise<void> {
  const withContainer = async (
    command: string[],
    ReadOnly: boolean,
    use: (container: Container) => Promise<unknown>,
  ) => {
    const container = await engine.docker.createContainer({
      Image: source.imageId,
      Entrypoint: command.slice(0, 1),
      Cmd: command.slice(1),
      User: '0:0',
      WorkingDir: '/',
      Env: ['NODE_OPTIONS=', 'LD_PRELOAD='],
      Tty: true,
      Healthcheck: { Test: ['NONE'] },
      Labels: labels('runtime'),
      HostConfig: {
        // Without NoCopy, the engine would fill the volume with whatever the image has at that path.
        Mounts: [
          {
            Type: 'volume',
            Source: volume,
            Target: CONTAINER.runtime,
            ReadOnly,
            VolumeOptions: { NoCopy: true } as never,
          },
        ],
        NetworkMode: 'none',
        CapDrop: ['ALL'],
        SecurityOpt: ['no-new-privileges'],
        // Podman's defaults can exceed what the host allows.
        Ulimits: ['nofile', 'nproc'].map((Name) => ({ Name, Soft: 1024, Hard: 1024 })),
      },
    });
    try {
      await use(container);
    } finally {
      await container.remove({ force: true, v: true });
    }
  };

  const { archive, script = '' } = source;
  // All projects share the volume, so a project's image is never started while it is writable.
  await withContainer(['/bin/sh', '-c', script], false, (container) =>
    archive ? container.putArchive(archive, { path: CONTAINER.runtime }) : runToEnd(container),
  );
  await withContainer(SMOKE_TEST, true, runToEnd);
}

async function runToEnd(container: Container): Promise<void> {
  await container.start();
  const { StatusCode } = (await container.wait()) as { StatusCode: number };
  if (StatusCode === 0) return;
  const output = await container.logs({ stdout: true, stderr: true, tail: 10 }).catch(() => '');
  throw new Error(`exit code ${StatusCode}: ${String(output).trim()}`);
}

/** Names this process's Node without reading all of it. Undefined if the engine's containers cannot run it. */
function hostNodeDigest(engine: Engine): string | undefined {
  if (process.platform !== 'linux' || imageArchitecture(process.arch) !== engine.architecture)
    return undefined;
  const usesGlibc = /\/libc(\.so\.6|-2\.\d+\.so)\b/.test(readFileSync('/proc/self/maps', 'utf8'));
  return usesGlibc
    ? shortDigest(WRAPPER, process.version, process.arch, statSync('/proc/self/exe').size)
    : undefined;
}

/** This process's Node with its loader and libraries, as a tar archive of the volume. */
async function hostNodeArchive(): Promise<Readable> {
  const { stdout } = await promisify(execFile)('/usr/bin/ldd', [process.execPath], {
    env: { PATH: '/usr/bin:/bin' },
  });
  const files = new Map([['libexec/node', process.execPath]]);
  for (const [, path = ''] of stdout.matchAll(/(?:=> |^\s*)(\/[^>\n]*) \(0x/gm)) {
    files.set(`lib/${LOADER.test(basename(path)) ? 'ld.so' : basename(path)}`, path);
  }

  const pack = (await import('tar-stream')).pack();
  const fill = async () => {
    for (const name of ['bin', 'lib', 'libexec']) pack.entry({ name, type: 'directory', mode: 0o755 });
    pack.entry({ name: 'bin/node', mode: 0o755 }, WRAPPER);
    for (const [name, path] of files) {
      await pipeline(createReadStream(path), pack.entry({ name, mode: 0o755, size: statSync(path).size }));
    }
    pack.finalize();
  };
  fill().catch((error: Error) => pack.destroy(error));
  return Readable.from(pack, { objectMode: false });
}
