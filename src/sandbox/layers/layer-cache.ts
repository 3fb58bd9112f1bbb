import { join } from 'node:path';
import { readJsonFile, writeJsonFile } from '../../json-file.js';
import type { ArchiveEntry } from '../archive.js';
import type { Container } from '../container/container.js';
import type { Engine } from '../engine/connect-engine.js';
import { withMachineLock } from '../engine/machine-lock.js';
import { ImageUses } from '../images/image-uses.js';
import { loadLayer } from './load-layer.js';

export const LAYER_REPOSITORY = 'orchex-sandbox/layer';

export interface CachedLayer<Notes> {
  image: string;
  /** What the builder needs to remember about the image. */
  notes: Notes;
}

/** Layers in the engine, each with a note on disk. Losing either only costs a rebuild. */
export class LayerCache {
  readonly uses: ImageUses;
  /** Whether a layer has been saved. */
  hasGrown = false;
  readonly #building = new Map<string, Promise<unknown>>();

  constructor(
    private readonly engine: Engine,
    cacheDirectory: string,
  ) {
    this.uses = new ImageUses(engine, cacheDirectory);
  }

  /** Callers with the same key share one build. `signal` ends the wait for another process's. */
  obtain<Notes>(
    key: string,
    build: () => Promise<CachedLayer<Notes>>,
    signal?: AbortSignal,
  ): Promise<CachedLayer<Notes>> {
    return this.exclusively(key, async () => (await this.find<Notes>(key)) ?? build(), signal);
  }

  /** Runs `action` after every earlier action on the same key, in this process or another. */
  exclusively<T>(key: string, action: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const locked = (): Promise<T> => withMachineLock(join(this.uses.folder, key), { signal }, action);
    const result = (this.#building.get(key) ?? Promise.resolve()).then(locked, locked);
    this.#building.set(key, result);
    const forget = (): void => void (this.#building.get(key) === result && this.#building.delete(key));
    result.then(forget, forget);
    return result;
  }

  async find<Notes>(key: string): Promise<CachedLayer<Notes> | undefined> {
    const file = join(this.uses.folder, `${key}.json`);
    const layer = readJsonFile(file) as CachedLayer<Notes> | undefined;
    if (!layer) return undefined;
    await this.uses.mark(layer.image);
    return this.engine.docker
      .getImage(layer.image)
      .inspect()
      .then(
        () => layer,
        () => undefined,
      );
  }

  async save<Notes>(key: string, container: Container, notes: Notes): Promise<CachedLayer<Notes>> {
    const layer = { image: await container.commit(LAYER_REPOSITORY, key), notes };
    await this.uses.mark(layer.image);
    this.hasGrown = true;
    writeJsonFile(join(this.uses.folder, `${key}.json`), layer);
    return layer;
  }

  /** The id of `parent` plus the entries, made without a container. `undefined` if the engine cannot do that. */
  async load(key: string, parent: string, entries: ArchiveEntry[]): Promise<string | undefined> {
    const image = await loadLayer(this.engine, parent, `${LAYER_REPOSITORY}:${key}`, entries);
    if (image !== undefined) await this.uses.mark(image);
    return image;
  }
}
