import { dirname } from 'node:path';
import type { AttemptContext } from '../../attempt/executor.js';
import { StreamError } from '../../core/errors.js';
import { LIMITS } from '../../core/limits.js';
import { networkFor, type Services } from '../../environment/sandboxes.js';
import { shellQuote } from '../../protocol/command.js';
import { type ArchiveEntry, archiveOf, contentEntry, folderEntry } from '../../sandbox/archive.js';
import type { ContainerLimits } from '../../sandbox/docker/container-config.js';
import { Container } from '../../sandbox/docker/container.js';
import { type DiskGauge, diskGauge } from '../../sandbox/docker/disk-watchdog.js';
import type { Engine } from '../../sandbox/docker/engine/engine.js';
import { HOSTS_FILE } from '../../sandbox/docker/provider.js';
import type { Task } from './tasks.js';
import { type Checkout, confined, type Testbed, TESTBED, testbedStream } from './testbed.js';

const GIB = 1024 ** 3;
const DISK_CHECK_MS = 15_000;
const MAX_FAILED_MEASUREMENTS = 5;

/** The official harness sets none. These are well above what its tests need. */
export const GRADING_LIMITS: ContainerLimits = {
  cpus: Infinity,
  memoryBytes: 16 * GIB,
  pids: 8192,
  diskBytes: 20 * GIB,
};

/** Ends, and with it the container, when the supervisor does. */
export const IDLE = ['/bin/sh', '-c', 'read line'];

export interface GradingSpec extends Pick<Task, 'confinement'> {
  checkout: Checkout;
  files: ArchiveEntry[];
  network: boolean;
  bridge: boolean;
  openFileLimit: number;
}

/** Runs a bash script in /testbed, with stdout and stderr merged, and returns its exit code. */
export type RunScript = (
  script: string,
  onOutput: (chunk: Buffer) => void,
  signal?: AbortSignal,
) => Promise<number>;

export async function hasBridge(engine: Engine): Promise<boolean> {
  const networks = await engine.docker.listNetworks().catch(() => []);
  return networks.some(({ Name, Driver }) => Driver === 'bridge' && ['bridge', 'podman'].includes(Name));
}

export function describeAccess(bridge: boolean): string {
  const network = bridge
    ? "the engine's default bridge network"
    : 'a proxy to the package registries only, since this engine has no bridge network';
  return `Grading containers run as root with the engine's default capabilities and, unless the network is turned off, get ${network}.`;
}

/** A fresh container as the official harness makes it. It holds no runner, which root could tamper with. */
export async function withGradingContainer<T>(
  services: Services,
  testbed: Testbed,
  spec: GradingSpec,
  context: AttemptContext,
  use: (run: RunScript) => Promise<T>,
): Promise<T> {
  const { engine } = services.host;
  const { checkout, confinement } = spec;
  const limits = confined(GRADING_LIMITS, confinement);
  using proxy = spec.network && !spec.bridge ? await openProxy(services, testbed, spec, context) : undefined;
  const network = proxy ? (`container:${proxy.containerId}` as const) : spec.network ? 'bridge' : 'none';
  await using container = await Container.start(
    engine,
    {
      image: checkout.image,
      user: 'root',
      command: IDLE,
      limits,
      unconfined: { network, openFiles: spec.openFileLimit },
    },
    archiveOf([...checkout.files, ...spec.files, ...(proxy?.files ?? [])]),
  );
  using disk = watchDisk(diskGauge(engine, container.id), limits.diskBytes);
  const { NODE_OPTIONS: nodeOptions, ...proxyEnv } = proxy?.env ?? {};
  const prologue = [
    'exec 2>&1',
    ...checkout.pathPrefix.toReversed().map((folder) => `export PATH=${shellQuote(folder)}:"$PATH"`),
    ...(nodeOptions ? [`export NODE_OPTIONS="$NODE_OPTIONS "${shellQuote(nodeOptions)}`] : []),
    `cd ${TESTBED} || exit 125`,
  ].join('\n');
  return await use((script, onOutput, signal) =>
    container.exec(
      ['/bin/bash', '-c', `${prologue}\n${script}`],
      {
        env: { ...checkout.env, ...proxyEnv },
        signal: AbortSignal.any([context.signal, disk.signal, ...(signal ? [signal] : [])]),
      },
      onOutput,
    ),
  );
}

interface Proxy extends Disposable {
  containerId: string;
  env: Record<string, string>;
  files: ArchiveEntry[];
}

/** An idle sandbox whose loopback, with the broker's proxy on it, the grading container shares. */
async function openProxy(
  services: Services,
  testbed: Testbed,
  { confinement }: GradingSpec,
  context: AttemptContext,
): Promise<Proxy> {
  const { sandbox: settings } = testbedStream({ id: 'proxy', confinement });
  if (confinement) settings.network = { allow: confinement.allow };
  const network = await networkFor(services, settings, !confinement, context);
  const tree = new Map();
  const sandbox = await services.host.open({
    layer: { ...(await testbed.runnerLayer()), tree },
    tree,
    source: services.blobs,
    role: 'stream',
    owns: [],
    scratch: [],
    limits: settings,
    env: {},
    network,
    signal: context.signal,
  });
  const files = network.files.flatMap(({ path, content }) => [
    folderEntry(dirname(path), 'root'),
    contentEntry(path, content),
  ]);
  if (services.host.engine.flavour === 'docker') files.push(contentEntry('/etc/hosts', HOSTS_FILE));
  return {
    containerId: sandbox.container.id,
    env: network.env,
    files,
    [Symbol.dispose]: () => sandbox[Symbol.dispose](),
  };
}

/** Its signal ends the tests once they have written too much, or once that can no longer be told. */
export function watchDisk(
  { content }: Pick<DiskGauge, 'content'>,
  diskBytes: number,
): Disposable & { signal: AbortSignal } {
  const stop = new AbortController();
  let failures = 0;
  const timer = setInterval(async () => {
    const bytes = await content(AbortSignal.timeout(LIMITS.runnerScanMs)).catch(() => -1);
    // The engine's walk can trip over a folder that is being removed, so one failure proves nothing.
    failures = bytes < 0 ? failures + 1 : 0;
    if (bytes > diskBytes)
      stop.abort(new StreamError('limit', `The tests wrote over ${diskBytes / GIB} GiB, and were stopped.`));
    else if (failures >= MAX_FAILED_MEASUREMENTS)
      stop.abort(
        new StreamError(
          'environment',
          'The tests were stopped, because the engine cannot measure what they write. Use an engine with overlay storage.',
        ),
      );
  }, DISK_CHECK_MS);
  return { signal: stop.signal, [Symbol.dispose]: () => clearInterval(timer) };
}
