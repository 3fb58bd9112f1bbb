// What setup did to the source, and which of it the work and verify get to see.

import { StreamError } from '../core/errors.js';
import type { StepContext } from '../core/events.js';
import { LIMITS } from '../core/limits.js';
import { hasWork, type Job } from '../manifest/manifest.js';
import { type Artifact, type Change, sameEntry } from '../protocol/file-entry.js';
import { ownershipOf } from '../protocol/ownership.js';
import { matchPaths } from '../protocol/path-pattern.js';
import { someOf } from '../protocol/wording.js';
import { namingIgnored } from '../sandbox/files.js';
import type { Workspace } from '../sandbox/provider.js';
import { ignoreRulesOf } from '../workspace/exclusions.js';
import { applyChanges, diffTrees, withoutTime } from '../workspace/tree.js';
import { copyFromLayer, type EnvironmentRequest, type Services } from './sandboxes.js';
import { setupLayer, type SetupStep } from './setup-layer.js';

export interface SetUp {
  /** The attempt's tree on the setup's layer. Of setup's edits to the source, it has only those to scratch files. */
  workspace: Workspace;
  /** Setup's changes to the stream's own files. */
  start: Artifact;
  /** All that it did to files that git does not ignore. */
  changes: Change[];
  /** When the newest of the files that the setup ran on was changed. */
  mtime?: number;
}

/** Runs the project's install scripts and the stream's `setup`, and reports what they did to the source. */
export async function setUpWorkspace(
  services: Services,
  { stream, tree, snapshot, startFrom }: EnvironmentRequest,
  step: Pick<SetupStep, 'scripts' | 'workspace' | 'isChanged'>,
  context: StepContext,
): Promise<SetUp> {
  const plain = step.workspace;
  if (step.scripts.length + stream.setup.length === 0)
    return { workspace: { ...plain, tree }, start: [], changes: [] };
  if (!step.isChanged) context.emit({ type: 'phase', phase: 'setup' });
  const { id, notes } = await runSetup(services, stream, { ...step, commands: stream.setup }, context);
  const { owns } = ownershipOf(stream.owns);
  const isScratch = matchPaths(stream.sandbox.scratch).matches;
  const edits = notes.changes.filter(({ before }) => before);
  const made = notes.changes.filter(({ before }) => !before);
  // On the untouched tree, what setup does to the stream's own files is the start of its work.
  const onlyVerifies = step.isChanged || (startFrom !== undefined && !hasWork(stream));
  const joins = ({ path }: Change): boolean => !onlyVerifies && owns(path);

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
    made.filter((change) => !joins(change)),
  );
  for (const message of notes.warnings)
    context.emit({ type: 'notice', level: 'warning', message, forSummary: true });

  // Each sandbox is given the difference between its layer's tree and its own. That puts the edited files back.
  await snapshot.pin(edits.map(({ before }) => before!));
  const layer = { ...plain.layer, id, tree: applyChanges(plain.tree, [...edits, ...made.filter(joins)]) };
  const kept = edits.filter(({ path }) => isScratch(path) && !owns(path));
  return {
    workspace: { ...plain, layer, tree: applyChanges(tree, kept) },
    start: notes.changes.filter(joins),
    changes: notes.changes,
    mtime: notes.mtime,
  };
}

/**
 * A file that setup writes otherwise because of the change is generated from it, and is now out of date: verify
 * would judge the old content, and a fresh checkout the new. `again` runs setup on its own first result, which
 * tells that from a command that never leaves a file as it was, such as one that appends a line.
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
  // An unowned file that setup rewrites in any case is only put back.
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
  { stream, install = [] }: EnvironmentRequest,
  { workspace }: SetUp,
  start: Artifact,
  context: StepContext,
): Promise<{ workspace: Workspace; start: Artifact }> {
  if (install.length === 0) return { workspace, start };
  context.emit({ type: 'phase', phase: 'setup' });
  const started = applyChanges(workspace.tree, start);
  const step = { scripts: install, commands: [], workspace: { ...workspace, tree: started } };
  const { id, notes } = await runSetup(services, stream, step, context);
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

/** Makes or finds the layer, and sees that the store has the files which the stream may write. */
async function runSetup(
  services: Services,
  stream: Job,
  step: Omit<SetupStep, 'phase' | 'scope'>,
  context: StepContext,
): ReturnType<typeof setupLayer> {
  const plain = step.workspace;
  const scope = namingIgnored(stream.owns, await ignoreRulesOf(plain.tree, plain.source));
  const built = await setupLayer(services, stream, { ...step, phase: 'setup', scope }, context);

  // The layer may be older than this project's store, and serves streams that own different files.
  const { owns } = ownershipOf(stream.owns);
  const isScratch = matchPaths(stream.sandbox.scratch).matches;
  const missing = built.notes.changes.filter(
    ({ path, after }) =>
      after && (owns(path) ? !step.isChanged : isScratch(path)) && !services.blobs.has(after.hash),
  );
  const edited = applyChanges(
    plain.tree,
    built.notes.changes.filter(({ before }) => before),
  );
  const layer = { ...plain.layer, id: built.id, tree: edited };
  await copyFromLayer(services, stream, layer, missing, context);
  return built;
}
