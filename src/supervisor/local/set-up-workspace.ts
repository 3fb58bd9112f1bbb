import type { Stream } from '../../manifest/manifest.js';
import { ownershipOf } from '../../protocol/ownership.js';
import { matchPaths } from '../../protocol/path-pattern.js';
import { namingIgnored } from '../../sandbox/sandbox-host.js';
import { ignoreRulesOf } from '../../workspace/ignore-rules.js';
import { applyChanges, type Artifact, diffTrees } from '../../workspace/tree.js';
import type { Attempt, AttemptContext } from '../executor.js';
import { openSandbox, type Workspace } from './open-sandbox.js';
import type { Services } from './services.js';
import { setupLayer } from './setup-layer.js';

interface SetUp {
  workspace: Workspace;
  /** The changes to the stream's own files, which `workspace` does not hold. */
  start: Artifact;
}

/** Runs the project's install scripts and the stream's `setup`, then adds a fix stream's packages on top of its files. */
export async function setUpWorkspace(
  services: Services,
  { stream, startFrom, install = [] }: Attempt,
  installScripts: string[],
  plain: Workspace,
  context: AttemptContext,
): Promise<SetUp> {
  const prepared = await runSetup(services, stream, [...installScripts, ...stream.setup], plain, context);
  const { workspace } = prepared;
  const start = startFrom ?? prepared.start;
  if (install.length === 0) return { workspace, start };

  const started = applyChanges(workspace.tree, start);
  const installed = await runSetup(services, stream, install, { ...workspace, tree: started }, context);
  return {
    workspace: { ...workspace, layer: installed.workspace.layer },
    start: diffTrees(workspace.tree, applyChanges(started, installed.start)),
  };
}

async function runSetup(
  services: Services,
  stream: Stream,
  commands: string[],
  plain: Workspace,
  context: AttemptContext,
): Promise<SetUp> {
  if (commands.length === 0) return { workspace: plain, start: [] };
  context.emit({ type: 'phase', phase: 'setup' });
  const scope = namingIgnored(stream.owns, await ignoreRulesOf(plain.tree, plain.source));
  const { image, notes: changes } = await setupLayer(
    services,
    stream,
    { phase: 'setup', commands, workspace: plain, scope },
    context,
  );
  const { owns } = ownershipOf(stream.owns);
  const start = changes.filter(({ path }) => owns(path));
  const others = changes.filter(({ path }) => !owns(path));
  const unlanded = others.filter(({ before }) => before).map(({ path }) => path);
  if (unlanded.length > 0) context.emit({ type: 'discarded', phase: 'setup', paths: unlanded });

  // The layer may be older than this project's store, and serves streams that own different files.
  const layer = { ...plain.layer, image, tree: applyChanges(plain.tree, changes) };
  const isScratch = matchPaths(stream.sandbox.scratch).matches;
  const missing = changes.filter(
    ({ path, after }) =>
      after &&
      (owns(path) || isScratch(path) || path.endsWith('.gitignore')) &&
      !services.blobs.has(after.hash),
  );
  if (missing.length > 0) {
    const reader = { ...stream, owns: [], sandbox: { ...stream.sandbox, scratch: [] } };
    const asBuilt = { ...plain, layer: { ...layer, tree: plain.tree } };
    using sandbox = await openSandbox(services, reader, 'work', asBuilt, context);
    await sandbox.files.download(missing, services.blobs);
  }
  return { workspace: { ...plain, layer, tree: applyChanges(plain.tree, others) }, start };
}
