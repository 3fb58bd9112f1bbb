import type { AttemptContext } from '../attempt/executor.js';
import type { Spending } from '../broker/budgets.js';
import type { HostRegistries } from '../broker/egress/registries.js';
import type { Models } from '../broker/providers/models.js';
import type { Redactor } from '../broker/redactor.js';
import type { Phase } from '../core/events.js';
import type { SandboxSettings, Stream } from '../manifest/manifest.js';
import type { AgentTask, ToolSettings } from '../protocol/agent.js';
import type { AgentState, Hooks } from '../protocol/hooks.js';
import type { ToolCall, ToolResult } from '../protocol/model.js';
import type { DockerProvider, ModelGateway, Network } from '../sandbox/docker/provider.js';
import type { Layer } from '../sandbox/provider.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import type { BlobSource, BlobStore } from '../workspace/blob-store.js';
import type { Artifact, Tree } from '../workspace/tree.js';

/** A library caller's tools. */
export interface HostTools {
  specs: NonNullable<AgentTask['hostTools']>;
  run(call: ToolCall, state: AgentState, choice: ToolSettings | undefined): Promise<ToolResult>;
}

export interface LocalOptions {
  /** Where the package managers' settings are read, and what tells one project's cached layers from another's. */
  root: string;
  env: Record<string, string>;
  blobs: BlobStore;
  models: Models;
  spending: Spending;
  /** Knows the values that no artifact or model call may hold. */
  redactor: Redactor;
  hooks?: Hooks;
  hostTools?: HostTools;
  /** By a generated tool's name, the last request for it. Attempts that share this write each tool once. */
  toolQueues?: Map<string, Promise<unknown>>;
  /** Layers are shared only within a scope, even where their content would be the same. */
  cacheScope?: string;
  /** The most output tokens of one reply. */
  maxReplyTokens?: number;
}

/** What the attempts of one executor share. */
export interface Services extends LocalOptions {
  host: DockerProvider;
  registries(): Promise<HostRegistries>;
}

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
  const { createEgress } = await import('../broker/egress/egress.js');
  return createEgress({
    allow: settings.network.allow,
    registries: await services.registries(),
    openRegistries,
    onConnection: (connection) => emit({ type: 'connection', ...connection }),
  });
}
