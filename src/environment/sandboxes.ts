import type { Broker } from '../broker/broker.js';
import type { HostRegistries } from '../broker/egress/registries.js';
import type { Downloads } from '../core/download.js';
import type { Phase, StepContext } from '../core/events.js';
import type { Job, SandboxSettings } from '../manifest/manifest.js';
import { SUPERVISOR_HOST } from '../protocol/allow-rule.js';
import type { Artifact } from '../protocol/file-entry.js';
import type { Layer, ModelGateway, Network, SandboxProvider, Workspace } from '../sandbox/provider.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import type { BlobStore } from '../workspace/blob-store.js';
import type { Snapshot } from '../workspace/snapshot.js';
import type { Tree } from '../workspace/tree.js';
import { bypassingProxy, servicesSpec } from './services.js';

/** What it takes to build environments and open sandboxes on one machine. */
export interface Services {
  root: string;
  blobs: BlobStore;
  broker: Broker;
  provider: SandboxProvider;
  cacheScope?: string;
  registries(): Promise<HostRegistries>;
}

export interface EnvironmentRequest {
  stream: Job;
  snapshot: Snapshot;
  /** The snapshot plus the artifacts of the stream's transitive deps. An artifact is relative to this. */
  tree: Tree;
  /** Changes to start from, in place of what setup does to the stream's own files. */
  startFrom?: Artifact;
  /** Commands that add missing packages, run as setup on top of `startFrom`. */
  install?: string[];
  /** Tells this project's layers from another's. Default: the host's root. */
  project?: string;
}

/** A sandbox for one phase of a stream, under that stream's settings. In work and verify, it has the stream's services. */
export async function openSandbox(
  services: Services,
  stream: Pick<Job, 'owns' | 'sandbox'> & { timeoutMs?: number },
  phase: Phase,
  workspace: Workspace,
  context: StepContext,
  gateway?: ModelGateway,
): Promise<Sandbox> {
  const { sandbox: settings } = stream;
  const isSetup = phase === 'prepare' || phase === 'setup';
  const servers = isSetup ? undefined : servicesSpec(stream, phase, context);
  const network =
    isSetup || settings.network.allow.length > 0
      ? await networkFor(services, settings.network.allow, isSetup, context)
      : undefined;
  const sandbox = await services.provider.open({
    ...workspace,
    role: isSetup ? 'setup' : phase === 'verify' ? 'verify' : 'stream',
    owns: stream.owns,
    scratch: settings.scratch,
    limits: settings,
    env: { ...defaultEnv(phase, settings), ...commandEnv(settings, services.broker.settings) },
    network: network && servers ? bypassingProxy(network, servers) : network,
    gateway,
    services: servers,
    signal: context.signal,
  });
  context.emit({
    type: 'sandbox_started',
    phase,
    containerId: sandbox.id,
    image: workspace.layer.baseImage,
  });
  return sandbox;
}

/** Copies the new content of `files` into the store, from a layer that holds it. */
export async function copyFromLayer(
  services: Services,
  stream: Pick<Job, 'owns' | 'sandbox'>,
  layer: Layer,
  files: Artifact,
  context: StepContext,
): Promise<void> {
  if (files.length === 0) return;
  const reader = { owns: [], sandbox: { ...stream.sandbox, scratch: [], services: undefined } };
  const asBuilt = {
    layer,
    tree: layer.tree,
    source: services.blobs,
    ignoreRulesFrom: new Map(),
    keepsOwners: true,
  };
  using sandbox = await openSandbox(services, reader, 'work', asBuilt, context);
  await sandbox.files.download(files, services.blobs);
}

function defaultEnv(phase: Phase, { network }: SandboxSettings): Record<string, string> {
  // With CI set, test runners fail on a missing snapshot instead of writing it.
  if (phase === 'verify') return { CI: 'true' };
  // The install sets UV_NO_SYNC, under which `uv add` would install nothing.
  if (phase === 'work') return network.allow.includes('pypi') ? { UV_NO_SYNC: '0' } : {};
  // Setup runs as root, for whom tar would restore the archive's owners. A developer's tar does not.
  return { TAR_OPTIONS: '--no-same-owner', DEBIAN_FRONTEND: 'noninteractive' };
}

export function commandEnv(
  { env, passEnv }: Pick<SandboxSettings, 'env' | 'passEnv'>,
  hostEnv: Record<string, string>,
): Record<string, string> {
  const passed = passEnv.flatMap((name) =>
    Object.hasOwn(hostEnv, name) ? [[name, hostEnv[name]!] as const] : [],
  );
  return { ...env, ...Object.fromEntries(passed) };
}

export async function networkFor(
  services: Services,
  allow: string[],
  openRegistries: boolean,
  { emit }: StepContext,
): Promise<Network> {
  const { createEgress } = await import('../broker/egress/egress.js');
  return createEgress({
    allow,
    registries: await services.registries(),
    openRegistries,
    onConnection: (connection) => emit({ type: 'connection', ...connection }),
  });
}

/** For what the host downloads at a project's request: any public address, and another only if `allow` names it. */
export async function downloadsFor(
  services: Pick<Services, 'registries'>,
  allow: string[],
): Promise<Downloads> {
  const { createDial } = await import('../broker/egress/dial.js');
  const { createPolicy } = await import('../broker/egress/policy.js');
  const { isLoopback, targetOfUrl } = await import('../broker/egress/target.js');
  const registries = await services.registries();
  const dial = createDial(
    { ...createPolicy(allow, registries, false), checkName: () => undefined },
    registries,
  );
  return {
    certificates: registries.certificates,
    async connect(url, signal) {
      const target = targetOfUrl(url);
      if (!target) throw new Error(`${url.host} is not a host name`);
      const host = isLoopback(target.host) ? SUPERVISOR_HOST : target.host;
      return (await dial({ ...target, host }, 'tunnel', signal)).socket;
    },
  };
}
