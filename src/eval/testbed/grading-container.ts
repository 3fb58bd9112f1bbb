import type { StepContext } from '../../core/events.js';
import { networkFor, type Services } from '../../environment/sandboxes.js';
import { defaultSandbox } from '../../manifest/resolver.js';
import { shellQuote } from '../../protocol/command.js';
import { CONTAINER } from '../../protocol/container-layout.js';
import { type ArchiveEntry, entriesFor } from '../../sandbox/archive.js';
import type { Limits, Network } from '../../sandbox/provider.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { AGENT_LIMITS, confined, type Task, type Testbed, TESTBED } from './tasks.js';

const GIB = 1024 ** 3;

/** The official harness sets no limits. These are well above what its tests need. */
export const GRADING_LIMITS: Limits = {
  cpus: Infinity,
  memoryBytes: 16 * GIB,
  pids: 8192,
  diskBytes: 20 * GIB,
};

export interface GradingSpec extends Pick<Task, 'confinement' | 'layout'> {
  files: ArchiveEntry[];
  network: boolean;
  bridge: boolean;
  openFileLimit: number;
}

/** Runs a bash script in the project's folder, with stdout and stderr merged, and returns its exit code. */
export type RunScript = (
  script: string,
  onOutput: (chunk: Buffer) => void,
  timeout: AbortSignal,
) => Promise<number>;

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
  context: StepContext,
  use: (run: RunScript) => Promise<T>,
): Promise<T> {
  const { forTests } = testbed;
  const proxy = spec.network && !spec.bridge ? await openProxy(services, testbed, spec, context) : undefined;
  using sandbox = proxy?.sandbox;
  await using container = await services.provider.plain.start({
    layer: forTests.id,
    limits: confined(GRADING_LIMITS, spec.confinement),
    network: sandbox ?? (spec.network ? 'bridge' : 'none'),
    openFiles: spec.openFileLimit,
    files: [...forTests.files, ...spec.files, ...entriesFor(proxy?.network.files ?? [])],
  });

  const { NODE_OPTIONS: nodeOptions, ...proxyEnv } = proxy?.network.env ?? {};
  const prologue = [
    'exec 2>&1',
    ...forTests.pathPrefix.toReversed().map((folder) => `export PATH=${shellQuote(folder)}:"$PATH"`),
    ...(nodeOptions ? [`export NODE_OPTIONS="$NODE_OPTIONS "${shellQuote(nodeOptions)}`] : []),
    `cd ${shellQuote(spec.layout?.folder ?? TESTBED)} || exit 125`,
  ].join('\n');
  const env = { ...forTests.env, ...proxyEnv };
  // This container has no agent, and Gradle's cache is under /root.
  if (env.JAVA_OPTS) env.JAVA_OPTS = env.JAVA_OPTS.replace(` -Duser.home=${CONTAINER.home}`, '');
  return await use((script, onOutput, timeout) =>
    container.exec(
      ['/bin/bash', '-c', `${prologue}\n${script}`],
      { env, signal: AbortSignal.any([context.signal, timeout]) },
      onOutput,
    ),
  );
}

/** Opens an idle sandbox only for its proxy. The grading container shares that sandbox's network. */
async function openProxy(
  services: Services,
  testbed: Testbed,
  { confinement }: GradingSpec,
  context: StepContext,
): Promise<{ sandbox: Sandbox; network: Network }> {
  const network = await networkFor(services, confinement?.allow ?? [], !confinement, context);
  const tree = new Map();
  const sandbox = await services.provider.open({
    layer: { ...(await testbed.runnerLayer()), tree },
    tree,
    source: services.blobs,
    role: 'stream',
    owns: [],
    scratch: [],
    limits: confined({ ...defaultSandbox(), ...AGENT_LIMITS }, confinement),
    env: {},
    network,
    signal: context.signal,
  });
  return { sandbox, network };
}
