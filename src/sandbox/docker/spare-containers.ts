import type { Readable } from 'node:stream';
import { digestOf } from '../../core/files.js';
import type { ContainerSpec } from './container-config.js';
import { Container } from './container.js';
import type { Engine } from './engine/connect.js';

const MAX_SPARES = 8;

/** Containers started ahead of time, each for one stream. Nothing but the idle runner has ever run in one. */
export class SpareContainers implements AsyncDisposable {
  readonly #spares = new Map<string, { key: string; starting: Promise<Container | undefined> }>();

  constructor(private readonly engine: Engine) {}

  has(streamId: string): boolean {
    return this.#spares.has(streamId);
  }

  start(streamId: string, spec: ContainerSpec): void {
    // Other runtimes may not see files that arrive after the start.
    if (this.has(streamId) || this.#spares.size >= MAX_SPARES || spec.limits?.runtime !== undefined) return;
    this.#spares.set(streamId, {
      key: keyOf(spec),
      starting: Container.start(this.engine, spec).catch(() => undefined),
    });
  }

  /** The stream's spare with the files put in, or nothing if it has none that fits and still runs. */
  async take(streamId: string, spec: ContainerSpec, files: () => Readable): Promise<Container | undefined> {
    const spare = this.#spares.get(streamId);
    this.#spares.delete(streamId);
    const container = await spare?.starting;
    if (
      container &&
      spare!.key === keyOf(spec) &&
      (await container.put(files()).then(
        () => true,
        () => false,
      ))
    )
      return container;
    await container?.[Symbol.asyncDispose]();
    return undefined;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const spares = [...this.#spares.values()];
    this.#spares.clear();
    await Promise.all(spares.map(async ({ starting }) => (await starting)?.[Symbol.asyncDispose]()));
  }
}

function keyOf({ image, node, user, limits }: ContainerSpec): string {
  return digestOf(
    image,
    node,
    user,
    limits?.cpus,
    limits?.memoryBytes,
    limits?.pids,
    limits?.diskBytes,
    limits?.runtime,
  );
}
