// Gets an instance's image: from the engine, from a registry, or by building it.
import { randomUUID } from 'node:crypto';
import { EnvironmentError, StreamError } from '../../core/errors.js';
import { noticesTo, type StepContext } from '../../core/events.js';
import { digestOf } from '../../core/files.js';
import { printableLine } from '../../core/text.js';
import type { Services } from '../../environment/sandboxes.js';
import { type HeldImage, MissingImageError } from '../../sandbox/provider.js';
import type { Task } from '../testbed/tasks.js';
import { builtName } from './naming.js';
import type { ImageBuild } from './plan.js';

const NO_RECIPE =
  "Set the record's image to one that can be pulled, or give the task as a folder with tasks/<instance_id>/Dockerfile.";

interface Source {
  /** Completes "built from …". */
  title: string;
  /** A digest. */
  inputs: string;
  make(name: string, onProgress: (message: string) => void): Promise<unknown>;
}

export class InstanceImages {
  /** By name. A build that failed is not repeated for every try and repeat, and a forced one happens once. */
  readonly #outcomes = new Map<string, 'built' | Error>();
  /** Why an image cannot be pulled, by its name. */
  readonly #missing = new Map<string, string>();
  readonly #rebuildMark = randomUUID();

  /** Images that are pulled or built are kept within `maxBytes`. */
  constructor(
    private readonly services: Services,
    private readonly maxBytes: number,
  ) {}

  async hold(task: Task, name: string, context: StepContext): Promise<HeldImage> {
    const { plain } = this.services.provider;
    const { build } = task;
    if (build?.when === 'always') return this.#built(task.id, build, undefined, context);
    if (build?.when === 'absent' && !(await plain.hasImage(name)))
      return this.#built(task.id, build, `The engine has no image ${name}.`, context);

    if (!build || !this.#missing.has(name)) {
      try {
        return await this.#runnable(name, build, context);
      } catch (error) {
        if (!(error instanceof EnvironmentError)) throw error;
        if (error instanceof MissingImageError && build) this.#missing.set(name, error.problem!.cause);
        else throw withRemedy(error, task);
      }
    }
    return this.#built(task.id, build, this.#missing.get(name), context);
  }

  /** A registry hands out an image for another processor without complaint, so only running it tells. */
  async #runnable(name: string, build: ImageBuild | undefined, { signal }: StepContext): Promise<HeldImage> {
    const { plain } = this.services.provider;
    const image = await plain.holdImage(name, this.maxBytes, signal);
    if (!(build?.recipe ?? build?.folder) || (await plain.canRun(image.id))) return image;
    await image[Symbol.asyncDispose]();
    throw new MissingImageError({
      code: 'image_unavailable',
      cause: `This ${plain.architecture} engine cannot run ${name}.`,
    });
  }

  async #built(
    id: string,
    build: ImageBuild,
    reason: string | undefined,
    context: StepContext,
  ): Promise<HeldImage> {
    const { plain } = this.services.provider;
    const { architecture } = plain;
    const refusal = (text: string): Error => new EnvironmentError([reason, text].filter(Boolean).join(' '));
    const source = await this.#sourceOf(build, context);
    if (!source)
      throw refusal(
        printableLine(`There is no recipe to build an image of ${build.repo} from. ${NO_RECIPE}`),
      );
    if (build.arch !== undefined && build.arch.replace('x86_64', 'amd64') !== architecture)
      throw refusal(`This engine builds images for ${architecture} only. Leave out --arch.`);

    const name = builtName(id, architecture, source.inputs);
    const make = async (onProgress: (message: string) => void): Promise<void> => {
      const earlier = this.#outcomes.get(name);
      if (earlier instanceof Error) throw earlier;
      if (reason) onProgress(reason);
      onProgress(`Building an image for ${id} from ${source.title}. It is not the official one.`);
      try {
        await source.make(name, onProgress);
        this.#outcomes.set(name, 'built');
      } catch (error) {
        if (!(error instanceof EnvironmentError || error instanceof StreamError)) throw error;
        const failure = new EnvironmentError(
          `Cannot build an image for ${id} from ${source.title}. ${error.message}\n` +
            (build.folder ? 'Correct that, and run again.' : `If running again does not help: ${NO_RECIPE}`),
          { cause: error },
        );
        this.#outcomes.set(name, failure);
        throw failure;
      }
    };
    const isOutdated = (): boolean => build.when === 'always' && this.#outcomes.get(name) !== 'built';
    const image = await plain.holdImage(name, this.maxBytes, context.signal, { make, isOutdated });
    noticesTo(context)(`The image ${name} was built from ${source.title}. It is not the official one.`);
    return image;
  }

  async #sourceOf(build: ImageBuild, context: StepContext): Promise<Source | undefined> {
    const { services } = this;
    const { folder, recipe, repo, baseCommit } = build;
    const isForced = build.when === 'always';
    if (folder !== undefined) {
      const { plain } = services.provider;
      const task = await plain.readBuildFolder(folder);
      // A Dockerfile for another processor needs an emulator, and a recipe does not.
      if (!recipe || !task.isForeign)
        return {
          title: 'its Dockerfile',
          inputs: task.digest,
          make: (name) => task.build(name, { withoutCache: isForced, signal: context.signal }),
        };
    }
    if (!recipe) return undefined;
    const { BUILDER_VERSION, buildFromRecipe } = await import('./recipe-image.js');
    const rebuildMark = isForced ? this.#rebuildMark : undefined;
    return {
      title: 'a recipe',
      inputs: digestOf(BUILDER_VERSION, repo, baseCommit, recipe),
      make: (name, onProgress) =>
        buildFromRecipe(services, { name, repo, baseCommit, recipe, rebuildMark, onProgress }, context),
    };
  }
}

/** For a pull that failed, where no image is built in its place. */
function withRemedy(error: EnvironmentError, { build, confinement }: Task): EnvironmentError {
  const remedy =
    confinement && error instanceof MissingImageError
      ? 'A server builds no images. To build one from a recipe, run without --remote.'
      : (build?.recipe ?? build?.folder) && 'To build the image instead, add --namespace none.';
  if (!remedy) return error;
  return new EnvironmentError(`${error.message}\n${remedy}`, { cause: error, problem: error.problem });
}
