import type { Phase } from '../../events.js';
import type { SandboxSettings, Stream } from '../../manifest/manifest.js';
import type { Layer } from '../../sandbox/layers/layer.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import type { ModelGateway, Network } from '../../sandbox/sandbox-host.js';
import type { BlobSource } from '../../workspace/blob-store.js';
import type { Artifact, Tree } from '../../workspace/tree.js';
import type { AttemptContext } from '../executor.js';
import type { Services } from './services.js';

/** What a sandbox starts from. */
export interface Workspace {
  layer: Layer;
  tree: Tree;
  source: BlobSource;
  /** The whole project, where `tree` is a part that may lack its `.gitignore` files. */
  ignoreRulesFrom?: Tree;
}

/** A sandbox for one phase of a stream, under that stream's settings. */
export async function openSandbox(
  services: Services,
  stream: Stream,
  phase: Phase,
  workspace: Workspace,
  context: AttemptContext,
  gateway?: ModelGateway,
): Promise<Sandbox> {
  const { sandbox: settings } = stream;
  const isSetup = phase === 'prepare' || phase === 'setup';
  const sandbox = await services.host.open({
    ...workspace,
    role: isSetup ? 'setup' : phase === 'verify' ? 'verify' : 'stream',
    owns: stream.owns,
    scratch: settings.scratch,
    limits: settings,
    env: { ...defaultEnv(phase, settings), ...commandEnv(settings, services.env) },
    network:
      isSetup || settings.network.allow.length > 0
        ? await networkFor(services, settings, isSetup, context)
        : undefined,
    gateway,
    spareOf: phase === 'work' ? stream.id : undefined,
    signal: context.signal,
  });
  context.emit({
    type: 'sandbox_started',
    phase,
    containerId: sandbox.container.id,
    image: workspace.layer.baseImage,
  });
  return sandbox;
}

/** Copies the new content of `files` into the store, from a layer that holds it. */
export async function copyFromLayer(
  services: Services,
  stream: Stream,
  layer: Layer,
  files: Artifact,
  context: AttemptContext,
): Promise<void> {
  if (files.length === 0) return;
  const reader = { ...stream, owns: [], sandbox: { ...stream.sandbox, scratch: [] } };
  const asBuilt = { layer, tree: layer.tree, source: services.blobs, ignoreRulesFrom: new Map() };
  using sandbox = await openSandbox(services, reader, 'work', asBuilt, context);
  await sandbox.files.download(files, services.blobs);
}

function defaultEnv(phase: Phase, { network }: SandboxSettings): Record<string, string> {
  // Test runners then fail on a missing snapshot, where they would otherwise write it.
  if (phase === 'verify') return { CI: 'true' };
  // `uv add` installs nothing while the environment is marked as not to be updated.
  if (phase === 'work') return network.allow.includes('pypi') ? { UV_NO_SYNC: '0' } : {};
  // What setup unpacks should belong to its user, as it would on a developer's machine.
  return { TAR_OPTIONS: '--no-same-owner' };
}

export function commandEnv(
  { env, passEnv }: SandboxSettings,
  hostEnv: Record<string, string>,
): Record<string, string> {
  const passed = passEnv.flatMap((name) =>
    Object.hasOwn(hostEnv, name) ? [[name, hostEnv[name]!] as const] : [],
  );
  return { ...env, ...Object.fromEntries(passed) };
}

export async function networkFor(
  services: Services,
  settings: SandboxSettings,
  openRegistries: boolean,
  { emit }: AttemptContext,
): Promise<Network> {
  const { createEgress } = await import('../../broker/egress/egress.js');
  return createEgress({
    allow: settings.network.allow,
    registries: await services.registries(),
    openRegistries,
    onConnection: (connection) => emit({ type: 'connection', ...connection }),
  });
}
