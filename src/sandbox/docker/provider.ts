import { dirname } from 'node:path';
import { cacheDirectory } from '../../core/directories.js';
import { cacheBounds, type PruneOptions, pruneWhenDue } from '../../core/pruning.js';
import type { InitParams } from '../../protocol/calls.js';
import type { Channel } from '../../protocol/channel.js';
import { CAPABILITIES, CONTAINER } from '../../protocol/container-layout.js';
import { ignoredBy } from '../../protocol/ignore-rules.js';
import { expandBraces, literalPrefix } from '../../protocol/path-pattern.js';
import { ignoreRulesOf } from '../../workspace/exclusions.js';
import type { Tree } from '../../workspace/tree.js';
import { type ArchiveEntry, archiveOf, contentEntry, folderEntry } from '../archive.js';
import type { Layer } from '../provider.js';
import { Sandbox } from '../sandbox.js';
import type { ContainerLimits, ContainerSpec } from './container-config.js';
import { Container } from './container.js';
import { diskGauge } from './disk-watchdog.js';
import { connectEngine, type Engine } from './engine/connect.js';
import { EngineWatch } from './engine/watch.js';
import { LayerCache } from './layer-cache.js';
import { startReaper, sweepContainers } from './orphans.js';
import { pruneImages, pruneNotes } from './pruning.js';
import { SpareContainers } from './spare-containers.js';
import { workspaceFiles, type WorkspaceSpec } from './workspace.js';

export const HOSTS_FILE = '127.0.0.1\tlocalhost sandbox\n::1\tlocalhost ip6-localhost\n';

/** No person is there to close an editor, page through output or type a password. */
export const NO_WAITING = {
  EDITOR: 'true',
  VISUAL: 'true',
  GIT_EDITOR: 'true',
  PAGER: 'cat',
  GIT_PAGER: 'cat',
  GIT_TERMINAL_PROMPT: '0',
};

/** The broker's side of a sandbox's proxy. */
export interface Network {
  serve(channel: Channel): Disposable;
  env: Record<string, string>;
  files: { path: string; content: Buffer }[];
}

/** The broker's side of a sandbox's model gateway. */
export interface ModelGateway {
  serve(channel: Channel, stop: (reason: Error) => void): Disposable;
  env: Record<string, string>;
}

interface SandboxSpec extends WorkspaceSpec {
  layer: Layer;
  role: InitParams['role'];
  limits: ContainerLimits;
  env: Record<string, string>;
  network?: Network;
  gateway?: ModelGateway;
  /** The whole project, where `tree` is only a part of it. */
  ignoreRulesFrom?: Tree;
  /** The stream whose spare container to use, if it has one. */
  spareOf?: string;
  signal: AbortSignal;
}

/** An engine, and the sandboxes open on it. Disposing it waits until they are all gone. */
export class DockerProvider implements AsyncDisposable {
  readonly layers: LayerCache;
  readonly watch: EngineWatch;
  readonly spares: SpareContainers;
  readonly #reaper: Disposable;
  readonly #open = new Set<Sandbox>();
  readonly #chores = new Set<Promise<unknown>>();

  private constructor(
    readonly engine: Engine,
    env: Record<string, string>,
  ) {
    this.layers = new LayerCache(engine, cacheDirectory(env));
    this.watch = new EngineWatch(engine);
    this.spares = new SpareContainers(engine);
    this.#reaper = startReaper(env);
    this.#inBackground(sweepContainers(engine));
  }

  static async connect(
    env: Record<string, string>,
    onProgress: (message: string) => void,
  ): Promise<DockerProvider> {
    return new DockerProvider(await connectEngine({ env, onProgress }), env);
  }

  open(spec: SandboxSpec): Promise<Sandbox> {
    const opening = this.#start(spec);
    this.#inBackground(opening);
    return opening;
  }

  async #start(spec: SandboxSpec): Promise<Sandbox> {
    spec.signal.throwIfAborted();
    const { layer, role, network, gateway } = spec;
    const isSetup = role === 'setup';
    const { entries, ...files } = workspaceFiles(
      layer.tree,
      isSetup ? { ...spec, owns: [], scratch: [] } : spec,
    );
    for (const { path, content } of network?.files ?? [])
      entries.push(folderEntry(dirname(path), 'root'), contentEntry(path, content));
    const ignoreRules = await ignoreRulesOf(spec.ignoreRulesFrom ?? spec.tree, spec.source);

    const user = role === 'stream' ? 'agent' : 'root';
    const capabilities = Object.keys(CAPABILITIES[role]);
    const container = await this.#container(
      { image: layer.image, node: layer.node, user, capabilities, limits: spec.limits },
      entries,
      spec.spareOf,
    );
    const disk = { gauge: diskGauge(this.engine, container.id), limitBytes: spec.limits.diskBytes };
    const sandbox = new Sandbox(container, spec.tree, disk, () => {
      this.#open.delete(sandbox);
      for (const resource of resources) resource?.[Symbol.dispose]();
      this.#inBackground(container[Symbol.asyncDispose]());
    });
    const resources = [
      sandbox.stopOn(spec.signal),
      network?.serve(sandbox.link.channel),
      gateway?.serve(sandbox.link.channel, (reason) => sandbox.link.stop(reason)),
    ];
    this.#open.add(sandbox);
    const { NODE_OPTIONS: nodeOptions, ...networkEnv } = network?.env ?? {};
    try {
      await sandbox.init({
        ...files,
        ...(isSetup && { watched: [...spec.tree.keys()] }),
        role,
        env: {
          HOME: CONTAINER.home,
          USER: isSetup ? 'root' : 'agent',
          ...NO_WAITING,
          LANG: 'C.UTF-8',
          ...layer.env,
          ...networkEnv,
          ...spec.env,
          ...gateway?.env,
        },
        nodeOptions,
        pathPrefix: layer.pathPrefix,
        network: network !== undefined,
        gateway: gateway !== undefined,
        owns: spec.owns,
        ownsIgnored: namingIgnored(spec.owns, ignoreRules),
        ignoreRules,
        git: layer.git ?? {},
      });
      return sandbox;
    } catch (error) {
      sandbox[Symbol.dispose]();
      throw error;
    }
  }

  async #container(
    spec: ContainerSpec,
    entries: ArchiveEntry[],
    spareOf: string | undefined,
  ): Promise<Container> {
    const spare =
      spareOf === undefined ? undefined : await this.spares.take(spareOf, spec, () => archiveOf(entries));
    if (spare) return spare;
    const bringsHostsFile = this.engine.flavour === 'docker' && spec.limits?.runtime === undefined;
    const hosts = bringsHostsFile ? [contentEntry('/etc/hosts', HOSTS_FILE)] : [];
    return Container.start(this.engine, { ...spec, bringsHostsFile }, archiveOf([...entries, ...hosts]));
  }

  #inBackground(chore: Promise<unknown>): void {
    const settled: Promise<unknown> = chore.catch(() => {}).then(() => this.#chores.delete(settled));
    this.#chores.add(settled);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#inBackground(this.spares[Symbol.asyncDispose]());
    while (this.#open.size + this.#chores.size > 0) {
      for (const sandbox of this.#open) sandbox[Symbol.dispose]();
      await Promise.all([
        ...this.#chores,
        ...Array.from(this.#open, (sandbox) => sandbox.link.channel.closed),
      ]);
    }
    this.watch[Symbol.dispose]();
    this.#reaper[Symbol.dispose]();
  }
}

/** The patterns that name a git-ignored path outright, as `dist/` does and `**` does not. */
export function namingIgnored(owns: string[], rules: InitParams['ignoreRules']): string[] {
  const isIgnored = ignoredBy(rules);
  return owns
    .flatMap(expandBraces)
    .filter((pattern) => isIgnored(literalPrefix(pattern), literalPrefix(pattern) !== pattern));
}

/** Shields the images that this run uses. Disposing it closes the host, and brings the layers within their bound. */
export function boundLayers(
  host: DockerProvider,
  env: Record<string, string>,
  warn: (message: string) => void,
): AsyncDisposable {
  const { engine, layers } = host;
  const { uses } = layers;
  const bound = cacheBounds(env).layers;
  const announcement = uses.announceRun();
  const prune = async (options: PruneOptions): Promise<unknown> =>
    pruneNotes(engine, uses, await pruneImages(engine, uses, options), false);
  return {
    async [Symbol.asyncDispose]() {
      using _announcement = announcement;
      await host[Symbol.asyncDispose]();
      await pruneWhenDue({ folder: uses.folder, bound, hasGrown: layers.hasGrown, prune }, warn);
    },
  };
}
