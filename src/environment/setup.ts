// What setup did to the source, and which of it the work and verify get to see.

import { StreamError } from '../core/errors.js';
import type { StepContext } from '../core/events.js';
import { LIMITS } from '../core/limits.js';
import { hasWork, type Job } from '../manifest/manifest.js';
import { type Artifact, type Change, sameEntry } from '../protocol/file-entry.js';
import { ownershipOf } from '../protocol/ownership.js';
import { matchPaths } from '../protocol/path-pattern.js';
import { someOf } from '../protocol/wording.js';
import { datedApart } from '../sandbox/archive.js';
import { namingIgnored } from '../sandbox/files.js';
import type { Workspace } from '../sandbox/provider.js';
import { ignoreRulesOf } from '../workspace/exclusions.js';
import { applyChanges, diffTrees, withoutTime } from '../workspace/tree.js';
import { copyFromLayer, type EnvironmentRequest, type Services } from './sandboxes.js';
import { seriesOf, setupLayer, type SetupStep } from './setup-layer.js';

export interface SetUp {
  /** The attempt's tree on the setup's layer. Setup's edits to the source are undone, except those to scratch files. */
  workspace: Workspace;
  /** Setup's changes to the stream's own files. */
  start: Artifact;
  /** All of setup's changes to files that git does not ignore. */
  changes: Change[];
  /** The modification time of the newest file that setup was given. */
  mtime?: number;
}

/** Runs the project's install scripts and the stream's `setup`, and reports what they did to the source. */
export async function setUpWorkspace(
  services: Services,
  request: EnvironmentRequest,
  step: Pick<SetupStep, 'scripts' | 'workspace' | 'isChanged'>,
  context: StepContext,
): Promise<SetUp> {
  const { stream, tree, snapshot, startFrom } = request;
  if (step.scripts.length + stream.setup.length === 0)
    return { workspace: { ...step.workspace, tree }, start: [], changes: [] };
  if (!step.isChanged) context.emit({ type: 'phase', phase: 'setup' });
  const beforeSetup = { ...step.workspace, tree: datedApart(step.workspace.layer.tree, step.workspace.tree) };
  const { id, notes } = await runSetup(
    services,
    request,
    { ...step, workspace: beforeSetup, commands: stream.setup },
    context,
  );
  const { owns } = ownershipOf(stream.owns);
  const isScratch = matchPaths(stream.sandbox.scratch).matches;
  const edits = notes.changes.filter(({ before }) => before);
  const made = notes.changes.filter(({ before }) => !before);
  // On the untouched tree, what setup does to the stream's own files is the start of its work.
  const onlyVerifies = step.isChanged || (startFrom !== undefined && !hasWork(stream));
  const isPartOfWork = ({ path }: Change): boolean => !onlyVerifies && owns(path);

  const report = (type: 'discarded' | 'new_files', changes: Change[]): void => {
    const paths = changes.slice(0, LIMITS.discardedPathsListed).map(({ path }) => path);
    if (paths.length > 0) context.emit({ type, phase: 'setup', paths });
  };
  report(
    'discarded',
    edits.filter(({ path }) => !owns(path)),
  );
  report(
    'new_files',
    made.filter((change) => !isPartOfWork(change)),
  );
  for (const message of notes.warnings)
    context.emit({ type: 'notice', level: 'warning', message, forSummary: true });

  // Sandboxes get the original content of the files that setup edited, so the store must have it.
  await snapshot.pin(edits.map(({ before }) => before!));
  const layer = {
    ...beforeSetup.layer,
    id,
    tree: applyChanges(beforeSetup.tree, [...edits, ...made.filter(isPartOfWork)]),
  };
  const kept = edits.filter(({ path }) => isScratch(path) && !owns(path));
  return {
    workspace: { ...beforeSetup, layer, tree: applyChanges(tree, kept) },
    start: notes.changes.filter(isPartOfWork),
    changes: notes.changes,
    // A layer keeps whole seconds, so a fraction could make a file newer than what setup made from it.
    mtime: notes.mtime && Math.floor(notes.mtime),
  };
}

/**
 * Refuses a change after which setup writes a file differently. That file is generated from the changed source, so the
 * version that would land is out of date. A command that changes a file every time, say by appending a line, is no such
 * case. To detect one, `again` runs setup on its own first result.
 */
export async function refuseOutdatedFiles(
  { owns: patterns, sandbox }: Job,
  untouched: SetUp,
  changed: SetUp,
  again: () => Promise<SetUp>,
): Promise<void> {
  const { owns } = ownershipOf(patterns);
  const isScratch = matchPaths(sandbox.scratch).matches;
  const first = new Map(untouched.changes.map(({ path, after }) => [path, after]));
  // An unowned file that setup rewrites even without the change does not count, since that edit is always undone.
  let outdated = changed.changes
    .filter(({ path, before }) => before && !isScratch(path))
    .filter(({ path, after }) => !first.has(path) || (owns(path) && !sameEntry(first.get(path), after)))
    .map(({ path }) => path);
  if (outdated.some((path) => first.has(path))) {
    const unsettled = new Set((await again()).changes.map(({ path }) => path));
    outdated = outdated.filter((path) => !unsettled.has(path));
  }
  if (outdated.length === 0) return;
  throw new StreamError(
    'artifact',
    `With this change, setup or the project's install scripts rewrite ${someOf(outdated, 10)}, so what would land is out of date. ` +
      'Let the stream own such a file and generate it as part of its work, or name the file in sandbox.scratch.',
  );
}

/** Adds a fix stream's packages on top of the files that it starts from. */
export async function withPackages(
  services: Services,
  request: EnvironmentRequest,
  { workspace }: SetUp,
  start: Artifact,
  context: StepContext,
): Promise<{ workspace: Workspace; start: Artifact }> {
  const { stream, install = [] } = request;
  if (install.length === 0) return { workspace, start };
  context.emit({ type: 'phase', phase: 'setup' });
  const started = datedApart(workspace.layer.tree, applyChanges(workspace.tree, start));
  const step = { scripts: install, commands: [], workspace: { ...workspace, tree: started } };
  const { id, notes } = await runSetup(services, request, step, context);
  const { owns } = ownershipOf(stream.owns);
  const own = notes.changes.filter(({ path }) => owns(path));
  const inLayer = notes.changes.filter(({ path, before }) => before || owns(path));
  return {
    workspace: { ...workspace, layer: { ...workspace.layer, id, tree: applyChanges(started, inLayer) } },
    start: diffTrees(workspace.tree, applyChanges(started, own)).map(({ path, before, after }) => ({
      path,
      before: withoutTime(before),
      after: withoutTime(after),
    })),
  };
}

/** Makes or finds the setup's layer, and copies the stream's writable files that setup changed into the store. */
async function runSetup(
  services: Services,
  request: EnvironmentRequest,
  step: Omit<SetupStep, 'phase' | 'scope' | 'series'>,
  context: StepContext,
): ReturnType<typeof setupLayer> {
  const { stream } = request;
  const beforeSetup = step.workspace;
  const series = seriesOf(request.project ?? services.root, request.snapshot.tree, beforeSetup.tree);
  const scope = namingIgnored(stream.owns, await ignoreRulesOf(beforeSetup.tree, beforeSetup.source));
  const built = await setupLayer(services, stream, { ...step, phase: 'setup', scope, series }, context);

  // A cached layer may predate this store, or come from a stream that owns other files, so content can be missing.
  const { owns } = ownershipOf(stream.owns);
  const isScratch = matchPaths(stream.sandbox.scratch).matches;
  const missing = built.notes.changes.filter(
    ({ path, after }) =>
      after && (owns(path) ? !step.isChanged : isScratch(path)) && !services.blobs.has(after.hash),
  );
  const edited = applyChanges(
    beforeSetup.tree,
    built.notes.changes.filter(({ before }) => before),
  );
  const layer = { ...beforeSetup.layer, id: built.id, tree: edited };
  await copyFromLayer(services, stream, layer, missing, context);
  return built;
}
