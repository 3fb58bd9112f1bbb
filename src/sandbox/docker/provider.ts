import { cacheDirectory } from '../../core/directories.js';
import { EnvironmentError } from '../../core/errors.js';
import { noticesTo, type StepContext } from '../../core/events.js';
import { rememberSuccess } from '../../core/memoize.js';
import { type Bound, cacheBounds, type PruneOptions, pruneWhenDue } from '../../core/pruning.js';
import { CAPABILITIES, HOST_NAME } from '../../protocol/container-layout.js';
import type { Surroundings } from '../../protocol/surroundings.js';
import { archiveOf, contentEntry } from '../archive.js';
import type {
  CachedLayer,
  ImageChoice,
  Layer,
  LayerRecipe,
  Limits,
  PlainContainer,
  PlainContainers,
  PlainSpec,
  SandboxProvider,
  SandboxSpec,
  SnapshotFiles,
  SnapshotOptions,
  Terminal,
} from '../provider.js';
import { RunnerLink } from '../runner-link.js';
import { Sandbox } from '../sandbox.js';
import { missingLimits, missingUnderGvisor, refuseMissingLimits, refusePrivateRoot } from './confinement.js';
import { type ContainerSpec, IDLE } from './container-config.js';
import { Container } from './container.js';
import { diskGauge, DiskWatchdog } from './disk-watchdog.js';
import { connectEngine } from './engine/connect.js';
import type { Engine, EngineOptions } from './engine/engine.js';
import { EngineWatch } from './engine/watch.js';
import { snapshotContext } from './images/dockerfile.js';
import { PulledImages } from './images/leases.js';
import { ensureRuntime, type Runtime } from './images/node-runtime.js';
import { LayerCache, type SavedLayer } from './layer-cache.js';
import {
  type LayerBuilder,
  resolveImage,
  runnerEntry,
  snapshotLayer,
  toolingLayer,
  withGit,
} from './layers.js';
import { startReaper, sweepContainers } from './orphans.js';
import { pruneImages, pruneNotes } from './pruning.js';
import { copyThroughRunner, prepareWorkspace } from './workspace.js';

const HOSTS = `127.0.0.1\tlocalhost ${HOST_NAME}\n::1\tlocalhost ip6-localhost\n`;
const HOSTS_FILE = contentEntry('/etc/hosts', HOSTS);
/** gVisor puts an empty /tmp in memory, where its files would count toward the wrong limit and reach no layer. */
const TMP_FILE = contentEntry('/tmp/.keep', '');
const MAX_ENGINE_RESTARTS = 3;

/** Sandboxes as containers on a Docker or Podman engine. */
export class DockerProvider implements SandboxProvider {
  readonly layers: LayerCache;
  readonly plain: PlainContainers = {
    holdImage: (name, maxBytes, signal) =>
      new PulledImages(this.engine, this.layers.uses, maxBytes, this.options).lease(name, signal),
    hasBridge: () => hasBridge(this.engine),
    start: (spec) => this.#startPlain(spec),
  };
  readonly #watch: EngineWatch;
  readonly #bound: Bound;
  readonly #resources: Disposable[];
  readonly #containers = new WeakMap<Sandbox | PlainContainer, Container>();
  readonly #open = new Set<Sandbox>();
  /** Starts and removals that are under way. */
  readonly #pending = new Set<Promise<unknown>>();
  readonly #provedCgroups = new Map<Engine, Promise<void>>();
  /** The volume with the runner's Node. Every layer comes from `imageLayer`, which sets it. */
  #node!: Runtime;

  private constructor(
    readonly engine: Engine,
    private readonly options: EngineOptions & { env: Record<string, string> },
  ) {
    this.#bound = cacheBounds(options.env).layers;
    this.layers = new LayerCache(engine, cacheDirectory(options.env));
    this.#watch = new EngineWatch(engine, options);
    this.#resources = [this.#watch, startReaper(options.env), this.layers.uses.announceRun()];
    this.#inBackground(sweepContainers(engine));
  }

  static async connect(
    env: Record<string, string>,
    onProgress: (message: string) => void,
  ): Promise<DockerProvider> {
    const options = { env, onProgress };
    return new DockerProvider(await connectEngine(options), options);
  }

  async imageLayer(choice: ImageChoice, context: StepContext): Promise<Layer> {
    const { root, dockerfile, dockerfileOptions, snapshot } = choice;
    const options = { root, env: this.options.env, signal: context.signal, onProgress: noticesTo(context) };
    const buildContext = dockerfile !== undefined && snapshot && snapshotContext(snapshot, dockerfileOptions);
    const image = await resolveImage(this.engine, choice, { ...options, ...buildContext });
    this.#node = await ensureRuntime(this.engine, image, options);
    return toolingLayer(this.#builder(context), image);
  }

  async snapshotLayer(
    parent: Layer,
    snapshot: SnapshotFiles,
    { lineage, runtime }: SnapshotOptions,
    context: StepContext,
  ): Promise<Layer> {
    const builder = { ...this.#builder(context), runtime };
    return withGit(builder, await snapshotLayer(builder, parent, snapshot, lineage), snapshot);
  }

  async cachedLayer<Box extends Sandbox | PlainContainer, Notes>(
    key: string,
    { start, fill, series }: LayerRecipe<Box, Notes>,
    signal: AbortSignal,
  ): Promise<CachedLayer<Notes>> {
    const build = async (): Promise<SavedLayer<Notes>> => {
      await using box = await start();
      const notes = await fill(box);
      const container = this.#containers.get(box)!;
      // The commands ran as root, and no later sandbox may start from a runner that they changed.
      await container.put(archiveOf([runnerEntry()]));
      return await this.layers.save(key, container, notes, series);
    };
    const { image, notes } = await this.layers.obtain(key, build, signal);
    return { id: image, notes };
  }

  open(spec: SandboxSpec): Promise<Sandbox> {
    const opening = this.#start(spec);
    this.#inBackground(opening);
    return opening;
  }

  async runInTerminal(sandbox: Sandbox, terminal: Terminal, command?: string): Promise<number> {
    return (await import('./terminal.js')).runInTerminal(this.engine, sandbox, terminal, command);
  }

  async retryingRestarts<T extends { failure?: unknown }>(
    work: () => Promise<T>,
    context: StepContext,
  ): Promise<T> {
    const warn = noticesTo(context, 'warning');
    for (let tries = 0; tries <= MAX_ENGINE_RESTARTS; tries++) {
      const { restarts } = this.#watch;
      const working = work();
      // An image or a layer that loses its engine throws, where a sandbox gives a failure.
      const hasFailed = await working.then(
        ({ failure }) => failure !== undefined,
        () => !context.signal.aborted,
      );
      if (!hasFailed) return working;
      await this.#watch.untilAnswering(context.signal, () =>
        warn('The engine does not answer. Waiting for it.'),
      );
      if (this.#watch.restarts === restarts) return working;
      warn('The engine restarted. Going on in a new sandbox.');
    }
    throw new EnvironmentError(
      `The engine at ${this.engine.host} keeps restarting. Repair it and run again: finished work is kept.`,
    );
  }

  /** Also brings the cached layers within their bound. */
  async [Symbol.asyncDispose](): Promise<void> {
    const { engine } = this;
    const { uses, hasGrown } = this.layers;
    const prune = async (options: PruneOptions): Promise<unknown> =>
      pruneNotes(engine, uses, await pruneImages(engine, uses, options), false);
    // Pruning spares what this run has used, so it need not wait for the sandboxes.
    await Promise.all([
      this.#closeSandboxes(),
      pruneWhenDue({ folder: uses.folder, bound: this.#bound, hasGrown, prune }, this.options.onProgress),
    ]);
    for (const resource of this.#resources) resource[Symbol.dispose]();
  }

  async #closeSandboxes(): Promise<void> {
    while (this.#open.size + this.#pending.size > 0) {
      for (const sandbox of this.#open) sandbox[Symbol.dispose]();
      await Promise.all([
        ...this.#pending,
        ...Array.from(this.#open, (sandbox) => sandbox.link.channel.closed),
      ]);
    }
  }

  async #start(spec: SandboxSpec): Promise<Sandbox> {
    const { layer, role, limits, network, gateway, signal } = spec;
    signal.throwIfAborted();
    const { entries, init } = await prepareWorkspace(spec);
    const { runtime } = limits;
    const isGvisor = this.engine.isGvisor(runtime);
    // The runner reads no file before `init`, so copying can overlap with its start. But a runtime other than the
    // default may not see files that arrive after the start.
    const copiesFirst = runtime !== undefined || isGvisor;
    const bringsHostsFile = this.engine.traits.readsHostsFile && !copiesFirst;
    const files = [...entries, ...(bringsHostsFile ? [HOSTS_FILE] : []), ...(isGvisor ? [TMP_FILE] : [])];
    const container = await Container.start(
      this.engine,
      {
        image: layer.id,
        node: this.#node,
        user: role === 'stream' ? 'agent' : 'root',
        capabilities: Object.keys(CAPABILITIES[role]),
        limits,
        runtime,
        bringsHostsFile,
      },
      copiesFirst ? archiveOf(files) : undefined,
    );

    const link = new RunnerLink(container);
    const disk = new DiskWatchdog(diskGauge(this.engine, container.id), limits.diskBytes, link);
    const sandbox = new Sandbox(container.id, link, spec.tree, () => disk.check());
    const resources = [
      disk,
      sandbox.stopOn(signal),
      network?.serve(link.channel),
      gateway?.serve(link.channel, (reason) => link.stop(reason)),
    ];
    this.#containers.set(sandbox, container);
    this.#open.add(sandbox);
    void link.channel.closed.then(() => {
      this.#open.delete(sandbox);
      for (const resource of resources) resource?.[Symbol.dispose]();
      this.#inBackground(container[Symbol.asyncDispose]());
    });

    try {
      const isCopied = copiesFirst || (role === 'verify' && (await copyThroughRunner(link, files)));
      if (!isCopied) await container.put(archiveOf(files));
      const seen = await sandbox.init({
        ...init,
        gvisor: isGvisor ? { processLimit: limits.pids } : undefined,
        isSavedByTimes: role === 'setup' && this.engine.savesByTimes,
      });
      await this.#confine(container, seen, limits, layer.baseImage);
      return sandbox;
    } catch (error) {
      sandbox[Symbol.dispose]();
      throw error;
    }
  }

  async #startPlain({ layer, limits, openFiles, network, files }: PlainSpec): Promise<PlainContainer> {
    const isShared = typeof network !== 'string';
    const container = await Container.start(
      this.engine,
      {
        image: layer,
        user: 'root',
        command: IDLE,
        limits,
        runtime: limits.runtime,
        unconfined: { network: isShared ? `container:${network.id}` : network, openFiles },
      },
      archiveOf(isShared && this.engine.traits.readsHostsFile ? [...files, HOSTS_FILE] : files),
    );
    const stop = new AbortController();
    const disk = new DiskWatchdog(diskGauge(this.engine, container.id), limits.diskBytes, {
      stop: (reason) => stop.abort(reason),
    });
    const plain: PlainContainer = {
      id: container.id,
      exec: (command, { env, signal }, onOutput) =>
        container.exec(command, { env, signal: AbortSignal.any([signal, stop.signal]) }, onOutput),
      [Symbol.asyncDispose]() {
        disk[Symbol.dispose]();
        return container[Symbol.asyncDispose]();
      },
    };
    this.#containers.set(plain, container);
    try {
      await this.#confine(container, await container.surroundings(), limits, layer);
      return plain;
    } catch (error) {
      await plain[Symbol.asyncDispose]();
      throw error;
    }
  }

  /** The last step before a container runs anything: throws unless it has its limits and nothing of the host. */
  async #confine(container: Container, seen: Surroundings, limits: Limits, image: string): Promise<void> {
    const { engine } = this;
    if (container.isGvisor) {
      refusePrivateRoot(seen);
      await rememberSuccess(this.#provedCgroups, engine, () => proveCgroups(engine, image, limits));
      refuseMissingLimits(engine, missingUnderGvisor(seen, limits), true);
    } else refuseMissingLimits(engine, missingLimits(seen, limits));
    await container.refuseHostPaths(seen);
    if (engine.traits.addsHostDefaults) await container.writeHostsFile(HOSTS);
  }

  #builder(context: StepContext): LayerBuilder {
    return { engine: this.engine, cache: this.layers, node: this.#node, ...context };
  }

  #inBackground(work: Promise<unknown>): void {
    const settled: Promise<unknown> = work.catch(() => {}).then(() => this.#pending.delete(settled));
    this.#pending.add(settled);
  }
}

/** gVisor does not show its cgroup on the host, so an ordinary container shows that the engine sets every limit there. */
async function proveCgroups(engine: Engine, image: string, limits: Limits): Promise<void> {
  if (!engine.runtimes.includes('runc'))
    throw new EnvironmentError(
      "gVisor's limits can be proved only on an engine that has runc too. Use Docker.",
    );
  const spec: ContainerSpec = { image, user: 'agent', command: IDLE, limits, runtime: 'runc' };
  await using container = await Container.start(engine, spec);
  refuseMissingLimits(engine, missingLimits(await container.surroundings(), limits));
}

async function hasBridge(engine: Engine): Promise<boolean> {
  const networks = await engine.docker.listNetworks().catch(() => []);
  return networks.some(({ Name, Driver }) => Driver === 'bridge' && ['bridge', 'podman'].includes(Name));
}
