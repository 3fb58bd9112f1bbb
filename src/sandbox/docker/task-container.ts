// A benchmark task's own container. Its first runner only keeps it alive. Each visit starts a further one, with its own
// user and network, so that an agent can be stopped while its files and servers stay for the tests.
import type { Readable } from 'node:stream';
import { type ArchiveEntry, archiveOf, entriesFor } from '../archive.js';
import {
  NON_INTERACTIVE_ENV,
  type TaskContainer,
  type TaskImage,
  type TaskSpec,
  type Visit,
} from '../provider.js';
import { RunnerLink } from '../runner-link.js';
import { Sandbox } from '../sandbox.js';
import type { Engine } from './engine/engine.js';
import { findImage, type ImageOptions } from './images/image.js';
import { ensureRuntime } from './images/node-runtime.js';
import type { Launcher, Placement } from './launcher.js';
import { runnerEntries } from './layers.js';
import { openWithServices, settingsOf } from './services.js';

export async function describeImage(engine: Engine, image: string): Promise<TaskImage> {
  const { Id, Config, RepoDigests, Os, Architecture } = await engine.docker.getImage(image).inspect();
  const digest = RepoDigests?.[0]?.split('@')[1];
  return { ...settingsOf(Config ?? {}), id: Id, digest, platform: `${Os}/${Architecture}` };
}

export async function openTaskContainer(
  launcher: Launcher,
  spec: TaskSpec,
  options: ImageOptions,
): Promise<TaskContainer> {
  const { image, layer = image.id, limits, services, signal } = spec;
  const { engine } = launcher;
  const node = (launcher.node = await ensureRuntime(engine, (await findImage(engine, image.id))!, options));
  const role = spec.isGuarded ? 'guardedTask' : 'task';
  const own = { image: layer, user: '0', workingDir: '/', volumes: image.volumes, env: {} };
  const open = (placement: Placement = {}): Promise<Sandbox> =>
    launcher.startImage({ ...own, role, node, limits, signal }, { ...placement, files: runnerEntries() });
  const keeper = await (services ? openWithServices(launcher, { open, limits }, services, options) : open());
  const container = launcher.containerOf(keeper);
  const ended = new AbortController();
  void keeper.link.channel.closed.then((reason) => ended.abort(reason));

  /** The container's end explains a failure better than the engine's error does. */
  async function whileAlive<T>(action: () => Promise<T>): Promise<T> {
    try {
      return await action();
    } catch (error) {
      if (!keeper.link.channel.isOpen) await keeper.link.call('loopback');
      throw error;
    }
  }
  const put = (entries: ArchiveEntry[]): Promise<void> => whileAlive(() => container.put(archiveOf(entries)));

  async function enter({ user, network, gateway, tree = new Map(), ...params }: Visit): Promise<Sandbox> {
    if (network) await put(entriesFor(network.files));
    const runner = await whileAlive(() => container.startRunner(user, 'visit'));
    const link = new RunnerLink(runner);
    const sandbox = new Sandbox(container.id, link, tree, async () => {});
    const resources = [
      sandbox.stopOn(ended.signal),
      network?.serve(link.channel),
      gateway?.serve(link.channel, (reason) => link.stop(reason)),
    ];
    void link.channel.closed.then(() => {
      runner.io.stdin.destroy();
      for (const resource of resources) resource?.[Symbol.dispose]();
    });
    const { NODE_OPTIONS: nodeOptions, ...networkEnv } = network?.env ?? {};
    const { NODE_OPTIONS = '', LD_PRELOAD = '' } = image.env;
    const ofImage = { NODE_OPTIONS, LD_PRELOAD, ...NON_INTERACTIVE_ENV };
    try {
      await sandbox.visit({
        protects: [],
        ignoreRules: [],
        pathPrefix: [],
        ...params,
        env: { ...ofImage, ...params.env, ...networkEnv, ...gateway?.env },
        nodeOptions,
        watched: [...tree.keys()],
        network: network !== undefined,
        gateway: gateway !== undefined,
      });
      return sandbox;
    } catch (error) {
      sandbox[Symbol.dispose]();
      throw error;
    }
  }

  const task: TaskContainer = {
    id: container.id,
    put,
    unpack: (tar, folder) => whileAlive(() => container.put(tar, folder)),
    get: (path): Promise<Readable | undefined> => whileAlive(() => container.get(path)),
    renewRunner: () => put(runnerEntries()),
    enter,
    async [Symbol.asyncDispose]() {
      keeper[Symbol.dispose]();
      await container[Symbol.asyncDispose]();
    },
  };
  return launcher.alias(task, keeper);
}
