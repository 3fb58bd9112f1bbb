import { createHash } from 'node:crypto';
import { createWriteStream, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type Dockerode from 'dockerode';
import { OrchexError } from '../../core/errors.js';
import { readJsonFile, temporaryFolder, writeJsonFile } from '../../core/files.js';
import { withMachineLock } from '../../core/locks.js';
import { hashOf } from '../../workspace/blob-store.js';
import { type ArchiveEntry, archiveOf } from '../archive.js';
import type { LayerSeries } from '../provider.js';
import type { Container } from './container.js';
import { type Engine, LABEL, labels } from './engine/engine.js';
import { followProgress } from './images/image.js';
import { ImageUses } from './images/uses.js';

export const LAYER_REPOSITORY = 'orchex-sandbox/layer';
/** Starts the name of the folder in which a layer is written before it is loaded. */
export const LOADING_PREFIX = 'loading-';
/** An engine records no parent for a loaded image, so this label names it. */
export const PARENT_LABEL = `${LABEL}.parent`;
/** Holds `NAME:VERSION`. */
export const SERIES_LABEL = `${LABEL}.series`;
const NO_SERIES = 'none';

export interface SavedLayer<Notes> {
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

  /** Callers with the same key share one build. `signal` ends the wait for a build in another process. */
  obtain<Notes>(
    key: string,
    build: () => Promise<SavedLayer<Notes>>,
    signal?: AbortSignal,
  ): Promise<SavedLayer<Notes>> {
    return this.exclusively(key, async () => (await this.find<Notes>(key)) ?? build(), signal);
  }

  /** Runs `action` after every earlier action on the same key, in this process or another. */
  exclusively<T>(key: string, action: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const locked = (): Promise<T> => withMachineLock(join(this.uses.folder, key), { signal }, action);
    const result = (this.#building.get(key) ?? Promise.resolve()).then(locked, locked);
    this.#building.set(key, result);
    const forget = (): void => {
      if (this.#building.get(key) === result) this.#building.delete(key);
    };
    result.then(forget, forget);
    return result;
  }

  async find<Notes>(key: string): Promise<SavedLayer<Notes> | undefined> {
    const file = join(this.uses.folder, `${key}.json`);
    const layer = readJsonFile(file) as SavedLayer<Notes> | undefined;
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

  async save<Notes>(
    key: string,
    container: Container,
    notes: Notes,
    series?: LayerSeries,
  ): Promise<SavedLayer<Notes>> {
    // The label is always set, since a layer would inherit its parent's.
    const ownLabels = labels('layer', {
      [SERIES_LABEL]: series ? `${series.name}:${series.version}` : NO_SERIES,
    });
    const layer = { image: await container.commit(LAYER_REPOSITORY, key, ownLabels), notes };
    await this.uses.mark(layer.image);
    this.hasGrown = true;
    writeJsonFile(join(this.uses.folder, `${key}.json`), layer);
    return layer;
  }

  /** The id of `parent` plus the entries, made without a container. `undefined` if the engine cannot do that. */
  async load(key: string, parent: string, entries: ArchiveEntry[]): Promise<string | undefined> {
    const image = await loadLayer(
      this.engine,
      this.uses.folder,
      parent,
      `${LAYER_REPOSITORY}:${key}`,
      entries,
    );
    if (image !== undefined) await this.uses.mark(image);
    return image;
  }
}

/**
 * Makes an image of `parent` plus the entries, and returns its id, or `undefined` if the engine cannot load one.
 * Loading is faster than copying the files into a container and committing it, which unpacks each file twice.
 */
async function loadLayer(
  engine: Engine,
  cacheFolder: string,
  parent: string,
  tag: string,
  entries: ArchiveEntry[],
): Promise<string | undefined> {
  if (!engine.traits.loadsPartialImages) return undefined;
  try {
    const base = await engine.docker.getImage(parent).inspect();
    // A descriptor means containerd's image store, which would need the parent's layers sent again.
    if ('Descriptor' in base) return undefined;
    using folder = temporaryFolder(LOADING_PREFIX, cacheFolder);
    const id = await writeImage(folder.path, base, tag, entries);
    const { pack } = await import('tar-fs');
    await followProgress(
      await engine.docker.loadImage(Readable.from(pack(folder.path), { objectMode: false }), { quiet: true }),
    );
    // Look it up by id, since another run may have moved the tag meanwhile.
    return (await engine.docker.getImage(id).inspect()).Id;
  } catch (error) {
    if (error instanceof OrchexError) throw error;
    return undefined;
  }
}

/** Writes the format of `docker save`, without the layers that the engine has. Returns the image's id. */
async function writeImage(
  folder: string,
  base: Dockerode.ImageInspectInfo & { Variant?: string },
  tag: string,
  entries: ArchiveEntry[],
): Promise<string> {
  const hasher = createHash('sha256');
  const tar = archiveOf(entries).on('data', (chunk: Buffer) => hasher.update(chunk));
  await pipeline(tar, createWriteStream(join(folder, 'layer.tar'), { highWaterMark: 1024 * 1024 }));

  const inherited = base.RootFS.Layers ?? [];
  const layers = [...inherited, `sha256:${hasher.digest('hex')}`];
  const created = new Date().toISOString();
  const config = JSON.stringify({
    created,
    os: base.Os,
    architecture: base.Architecture,
    variant: base.Variant,
    config: { ...base.Config, Labels: labels('layer', { ...base.Config.Labels, [PARENT_LABEL]: base.Id }) },
    rootfs: { type: 'layers', diff_ids: layers },
    history: layers.map(() => ({ created })),
  });
  writeFileSync(join(folder, 'config.json'), config);
  const Layers = [...inherited.map((_, index) => `inherited-${index}.tar`), 'layer.tar'];
  writeFileSync(
    join(folder, 'manifest.json'),
    JSON.stringify([{ Config: 'config.json', RepoTags: [tag], Layers }]),
  );
  return `sha256:${hashOf(Buffer.from(config))}`;
}
