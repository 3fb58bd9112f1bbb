import { randomBytes } from 'node:crypto';
import { EnvironmentError } from '../../errors.js';
import { CONTAINER } from '../../protocol/container-layout.js';
import { reasonOf } from '../engine/engine-errors.js';
import type { Engine, EngineOptions } from '../engine/engine.js';
import { LABEL, labels } from '../engine/labels.js';
import { withMachineLock } from '../engine/machine-lock.js';
import { shortDigest } from '../engine/short-digest.js';
import { defaultImage, defaultImageReference } from './default-image.js';
import { fillRuntime, type RuntimeSource } from './fill-runtime.js';
import type { Image } from './image.js';
import { COPY_IMAGE_NODE, hostNodeArchive, hostNodeDigest, NODE_COMMAND } from './runtime-files.js';

export interface Runtime {
  volume: string;
  mountPath: typeof CONTAINER.runtime;
  /** Starts Node in any image: the loader, its library path, and Node. */
  nodeCommand: string[];
}

const PREFIX = 'orchex-runtime-';
/** A volume can be neither renamed nor relabelled, so an empty twin with this suffix says that it is complete. */
const READY = '-ready';
const ABANDONED_AFTER_MS = 60 * 60 * 1000;

/** A volume with a Node that runs in any image, to be mounted read-only. One API call if it exists. */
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
    const { id } = await defaultImage(engine, options);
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
    await engine.docker
      .getVolume(name)
      .remove()
      .catch(() => {});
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
    await engine.docker
      .getVolume(name)
      .remove()
      .catch(() => {});
  }
}
