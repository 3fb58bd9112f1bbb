import type { Attempt, AttemptContext } from '../attempt/executor.js';
import { StreamError } from '../core/errors.js';
import type { AttemptEvent } from '../core/events.js';
import { digestOf } from '../core/files.js';
import { LIMITS } from '../core/limits.js';
import { hasWork, type Stream } from '../manifest/manifest.js';
import { type FileEntry, sameEntry } from '../protocol/file-entry.js';
import { ownershipOf } from '../protocol/ownership.js';
import { matchPaths } from '../protocol/path-pattern.js';
import { someOf } from '../protocol/wording.js';
import { archiveOf } from '../sandbox/archive.js';
import type { CachedLayer } from '../sandbox/docker/layer-cache.js';
import { runnerEntry } from '../sandbox/docker/layers.js';
import { namingIgnored } from '../sandbox/docker/provider.js';
import type { Layer } from '../sandbox/provider.js';
import { commandFailure, failedLineWarnings, type FinishedCommand, runInOrder } from '../verify/command.js';
import { ignoreRulesOf } from '../workspace/exclusions.js';
import {
  applyChanges,
  type Artifact,
  type Change,
  changedPaths,
  diffTrees,
  type Tree,
  treeDigest,
  withoutTime,
} from '../workspace/tree.js';
import { type DependencyPlan, LOCK_OUT_OF_STEP } from './dependencies/plan.js';
import { commandEnv, copyFromLayer, openSandbox, type Services, type Workspace } from './sandboxes.js';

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
  { stream, tree, snapshot, startFrom }: Attempt,
  step: Pick<SetupStep, 'scripts' | 'workspace' | 'isChanged'>,
  context: AttemptContext,
): Promise<SetUp> {
  const plain = step.workspace;
  if (step.scripts.length + stream.setup.length === 0)
    return { workspace: { ...plain, tree }, start: [], changes: [] };
  if (!step.isChanged) context.emit({ type: 'phase', phase: 'setup' });
  const { image, notes } = await runSetup(services, stream, { ...step, commands: stream.setup }, context);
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
  const layer = { ...plain.layer, image, tree: applyChanges(plain.tree, [...edits, ...made.filter(joins)]) };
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
  { owns: patterns, sandbox }: Stream,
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
  { stream, install = [] }: Attempt,
  { workspace }: SetUp,
  start: Artifact,
  context: AttemptContext,
): Promise<{ workspace: Workspace; start: Artifact }> {
  if (install.length === 0) return { workspace, start };
  context.emit({ type: 'phase', phase: 'setup' });
  const started = applyChanges(workspace.tree, start);
  const step = { scripts: install, commands: [], workspace: { ...workspace, tree: started } };
  const { image, notes } = await runSetup(services, stream, step, context);
  const { owns } = ownershipOf(stream.owns);
  const own = notes.changes.filter(({ path }) => owns(path));
  const inLayer = notes.changes.filter(({ path, before }) => before || owns(path));
  return {
    workspace: { ...workspace, layer: { ...workspace.layer, image, tree: applyChanges(started, inLayer) } },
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
  stream: Stream,
  step: Omit<SetupStep, 'phase' | 'scope'>,
  context: AttemptContext,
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
  const layer = { ...plain.layer, image: built.image, tree: edited };
  await copyFromLayer(services, stream, layer, missing, context);
  return built;
}

const MIN_SETUP_TIMEOUT_MS = 600_000;
const MAX_SETUP_CHANGES = 150_000;
const MAX_REFUSALS = 3;

interface SetupStep {
  /** `prepare` installs the project's dependencies; `setup` needs the whole project. */
  phase: 'prepare' | 'setup';
  /** Commands that were chosen for the project. They run before `commands`, which are the manifest's. */
  scripts: string[];
  commands: string[];
  workspace: Workspace;
  /** The workspace holds the stream's change, and the same step has passed without it. */
  isChanged?: boolean;
  /** What else decides which changes are reported. */
  scope?: unknown;
}

interface SetupNotes {
  changes: Change[];
  isLockOutOfStep: boolean;
  warnings: string[];
  /** Of the newest file that the commands were given. */
  mtime?: number;
}

/** Runs commands with the workspace writable and the registries open. */
function setupLayer(
  services: Services,
  stream: Stream,
  step: SetupStep,
  context: AttemptContext,
): Promise<CachedLayer<SetupNotes>> {
  const { phase, scripts, commands, workspace } = step;
  const { layer, tree } = workspace;
  const inputs = [
    layer.image,
    layer.env,
    layer.pathPrefix,
    layer.git,
    treeDigest(tree),
    snapshotTimes(tree),
    commandEnv(stream.sandbox, services.env),
    stream.sandbox.network,
  ];
  const key = digestOf(phase, scripts, commands, step.scope, inputs, services.cacheScope);

  return services.host.layers.obtain(
    key,
    async () => {
      if (phase === 'prepare') {
        const message = `Installing the project's dependencies${step.isChanged ? ', as the change has them' : ''}`;
        context.emit({ type: 'notice', level: 'info', message });
      }
      const refusals = new Set<string>();
      const emit = (event: AttemptEvent): void => {
        if (event.type === 'connection' && event.reason && refusals.size < MAX_REFUSALS)
          refusals.add(event.reason);
        // The install's commands are long shell scripts. They are recorded when they finish.
        if (event.type !== 'command_started' || phase !== 'prepare') context.emit(event);
      };
      using sandbox = await openSandbox(services, stream, phase, workspace, { ...context, emit });

      // The install serves every stream, so one stream's short limit does not bind it.
      const deadline =
        Date.now() + Math.max(stream.timeoutMs, phase === 'prepare' ? MIN_SETUP_TIMEOUT_MS : 0);
      const run = async (list: string[]): Promise<FinishedCommand[]> => {
        const finished = await runInOrder(sandbox, list, { phase, timeoutMs: deadline - Date.now(), emit });
        const last = finished.at(-1);
        if (!last?.exitCode) return finished;
        const hints = [...refusals, ...(await services.registries()).warnings];
        const error = commandFailure(phase, [last], undefined, step.isChanged);
        throw explainSetupFailure(error, list === scripts ? last.command : undefined, hints, step.isChanged);
      };
      const outputs = (await run(scripts)).map(({ output }) => output);

      const warnings = (await run(commands)).flatMap((finished) => failedLineWarnings('setup', finished));
      await sandbox.stopProcesses();

      const changes = await sandbox.files.changes(MAX_SETUP_CHANGES);

      await sandbox.link.call('seal', changedPaths(changes.filter(({ before }) => before)));
      // The commands ran as root, and verify must not start from a runner that they changed.
      await sandbox.container.put(archiveOf([runnerEntry()]));
      return await services.host.layers.save(key, sandbox.container, {
        changes,

        isLockOutOfStep: outputs.some((output) => output.includes(LOCK_OUT_OF_STEP)),
        warnings,
        mtime: [...tree.values()].reduce((newest, { mtime = 0 }) => Math.max(newest, mtime), 0) || undefined,
      });
    },
    context.signal,
  );
}

/**
 * Output that is older than its source would look out of date, so a layer serves only the times that it was made
 * with. A change made in this run has a fraction of a second, and is newest whenever it was made.
 */
function snapshotTimes(tree: Tree): string {
  const times = Array.from(tree, ([path, { mtime }]) => (Number.isInteger(mtime) ? `${path}\0${mtime}` : ''));
  return digestOf(times.filter(Boolean).sort());
}

/** Holds only the files that define the dependencies, so that editing the source never installs again. */
export async function dependencyLayer(
  services: Services,
  stream: Stream,
  image: Layer,
  plan: DependencyPlan & { isChanged: boolean },
  context: AttemptContext,
): Promise<{ layer: Layer; isLockOutOfStep: boolean }> {
  if (plan.install.length === 0) return { layer: image, isLockOutOfStep: false };
  const { blobs } = services;
  const tree = new Map<string, FileEntry>();
  for (const [path, content] of plan.files) tree.set(path, { type: 'file', ...(await blobs.add(content)) });
  const layer = { ...image, env: plan.env, pathPrefix: plan.pathPrefix };
  const built = await setupLayer(
    services,
    { ...stream, owns: [] },
    {
      phase: 'prepare',
      scripts: plan.install,
      commands: [],
      isChanged: plan.isChanged,
      workspace: { layer, tree, source: blobs },
    },
    context,
  );
  const rewritten = built.notes.changes.filter(({ before }) => before);
  return {
    layer: { ...layer, image: built.image, tree: applyChanges(tree, rewritten) },
    isLockOutOfStep: built.notes.isLockOutOfStep,
  };
}

const OPT_OUT =
  'Dependencies are installed without being asked for. If this stream needs none, or installs them in its own ' +
  '`setup`, set `sandbox.dependencies: none` on the stream or for the whole manifest.';

const RUNS_AGAIN =
  'It passes on the untouched tree. Verify runs it again on the tree that would land, as a fresh checkout would.';

const REPEATABLE = 'If it can run only once, make it repeatable (as `mkdir -p` is), or move it to the work.';

/**
 * Adds what the command's own output cannot know. `automatic` is the command that failed, if it
 * was chosen for the project and not written in the manifest.
 */
function explainSetupFailure(
  error: StreamError,
  automatic: string | undefined,
  hints: string[],
  isChanged = false,
): StreamError {
  const message = automatic
    ? error.message.replace(`\`${automatic}\` failed`, "for the project's dependencies failed")
    : error.message;
  const closing = isChanged ? [RUNS_AGAIN, ...(automatic ? [] : [REPEATABLE])] : automatic ? [OPT_OUT] : [];
  return new StreamError(error.category, [message, ...hints, ...closing].join('\n'), {
    cause: error,
    ...error.details,
  });
}
