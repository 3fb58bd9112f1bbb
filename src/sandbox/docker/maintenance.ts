// What `doctor`, `clean` and `engine` may know of the container engine. No handle or image id leaves this file.

import { cacheDirectory } from '../../core/directories.js';
import { EnvironmentError } from '../../core/errors.js';
import type { PruneOptions, Removal } from '../../core/pruning.js';
import type { ImageChoice } from '../provider.js';
import { connectEngine, findEngine } from './engine/connect.js';
import type { Engine, EngineOptions, KernelLimit } from './engine/engine.js';
import { snapshotContext } from './images/dockerfile.js';
import { resolveImage } from './layers.js';
import { pruneEngine } from './pruning.js';

export { stopPrivateEngine } from './engine/private-engine.js';

export interface EngineFacts extends Pick<
  Engine,
  'host' | 'id' | 'flavour' | 'isLocal' | 'isPrivate' | 'architecture' | 'cpus' | 'runtimes'
> {
  supports: Record<KernelLimit, boolean>;
}

/** The engine that a run would use, or why none answers. Only with `start` is a private one started. */
export async function describeEngine(
  start: boolean,
  options: EngineOptions,
): Promise<{ engine?: EngineFacts; refusals: string[] }> {
  const { engine, refusals } = start
    ? { engine: await connectEngine(options), refusals: [] }
    : await findEngine(options.env);
  if (!engine) return { refusals };
  const { host, id, flavour, isLocal, isPrivate, architecture, cpus, runtimes } = engine;
  const supports = await engine.claimedLimits();
  return {
    engine: { host, id, flavour, isLocal, isPrivate, architecture, cpus, supports, runtimes },
    refusals,
  };
}

export interface ExaminedEngine {
  description: string;
  /** Where it keeps its images, if that is on this machine. */
  dataFolder?: string;
  /** Pulls or builds the image, and returns the name that a manifest can give it. */
  imageName(choice: ImageChoice): Promise<string>;
}

export async function examineEngine(
  options: EngineOptions & { signal: AbortSignal },
): Promise<ExaminedEngine> {
  const engine = await connectEngine(options);
  const { DockerRootDir } = (await engine.docker.info()) as { DockerRootDir?: string };
  return {
    description: `${engine.flavour} at ${engine.host}`,
    dataFolder: engine.isLocal ? DockerRootDir : undefined,
    async imageName(choice) {
      const { root, snapshot, dockerfileOptions } = choice;
      const buildContext = snapshot && snapshotContext(snapshot, dockerfileOptions);
      return (await resolveImage(engine, choice, { ...options, root, ...buildContext })).reference;
    },
  };
}

/** Removes our unused containers, images and volumes from an engine that is already running. */
export async function cleanEngine(
  env: EngineOptions['env'],
  options: PruneOptions & { all: boolean },
): Promise<Removal[]> {
  const { engine } = await findEngine(env);
  if (!engine) throw new EnvironmentError('No container engine answers. Try: orchex-sandbox engine start');
  return pruneEngine(engine, cacheDirectory(env), options);
}
