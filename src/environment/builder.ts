import type { Attempt, AttemptContext } from '../attempt/executor.js';
import { refuseModelKeys } from '../broker/broker.js';
import { StreamError } from '../core/errors.js';
import { digestOf } from '../core/files.js';
import { remember, rememberSuccess } from '../core/memoize.js';
import { buildOf, type BuildPlan } from '../manifest/manifest.js';
import { matchPaths } from '../protocol/path-pattern.js';
import { snapshotContext } from '../sandbox/docker/images/build.js';
import { ensureRuntime } from '../sandbox/docker/images/node-runtime.js';
import { resolveImage, snapshotLayer, toolingLayer, withGit } from '../sandbox/docker/layers.js';
import type { Layer } from '../sandbox/provider.js';
import type { FinishedCommand } from '../verify/command.js';
import { readBlob } from '../workspace/blob-store.js';
import type { Snapshot } from '../workspace/snapshot.js';
import {
  applyChanges,
  type Artifact,
  type Change,
  diffTrees,
  filterTree,
  sameEntryAndTime,
  timeOfChanges,
  type Tree,
  withTime,
} from '../workspace/tree.js';
import { detectDependencies, ownedPackageFiles, type PackageFile } from './dependencies/ecosystems.js';
import { type DependencyPlan, sameInstall } from './dependencies/plan.js';
import { copyFromLayer, type Services, type Workspace } from './sandboxes.js';
import { dependencyLayer, refuseOutdatedFiles, type SetUp, setUpWorkspace, withPackages } from './setup.js';

export interface Workspaces {
  work: Workspace;
  /** What the work starts from: an earlier attempt's changes, or setup's to the stream's own files. */
  start: Artifact;
  /** The whole project without the stream's changes, installed and set up. */
  untouched: Workspace;
  /** The layer that a stream with the same settings and no setup will start from, where that is known. */
  shared?: Layer;
  build?: BuildPlan;
  /** By a workspace package's folder, the folders of the packages that depend on it. */
  dependents?: DependencyPlan['dependents'];
  /** The package files that the stream owns. */
  packageFiles?: PackageFile[];
  /** Whether any change at all makes `derive` build new layers. */
  hasSetup?: boolean;
  /** Installs and sets up the tree that would land. Nothing, where that would give `untouched` again. */
  derive?(artifact: Artifact): Promise<Derived | undefined>;
  /** How commands ended on the untouched tree. A stream's attempts share it. */
  untouchedResults?: Map<string, FinishedCommand>;
}

/** `workspace` still needs the artifact applied, with the time that its files had during the setup. */
export interface Derived {
  workspace: Workspace;
  mtime?: number;
}

interface Environment extends SetUp {
  plan: DependencyPlan | undefined;
  /** The dependencies' layer, and that with the project's files on top. */
  installed: Layer;
  plain: Layer;
  isLockOutOfStep: boolean;
}

/** Stacks the layers that an attempt's sandboxes start from: image, dependencies, snapshot, setup. */
export class WorkspaceBuilder {
  readonly #images = new WeakMap<Snapshot, Map<string, Promise<Layer>>>();
  readonly #snapshots = new WeakMap<Snapshot, Map<string, Promise<Layer>>>();
  readonly #plans = new WeakMap<Tree, Promise<DependencyPlan | undefined>>();
  /** The files whose content has gone into a plan. */
  readonly #planInputs = new Set<string>();
  readonly #untouchedResults = new WeakMap<Tree, Map<string, Map<string, FinishedCommand>>>();

  constructor(private readonly services: Services) {}

  async build(attempt: Attempt, context: AttemptContext): Promise<Workspaces> {
    const { stream, tree } = attempt;
    await refuseModelKeys(attempt, this.services.env);
    // Other attempts share the image's build, which this one's end would abort. So a bad plan waits for it.
    const building = this.#imageLayer(attempt, context);
    const planning = this.#untouchedPlan(attempt, context);
    await Promise.allSettled([building, planning]);
    await building;
    const base = await this.#environment(attempt, await planning, context);

    const startFrom = attempt.resume?.artifact ?? attempt.startFrom;
    const forWork = (startFrom && (await this.#withOwnPackages(attempt, startFrom, base, context))) ?? base;
    const { workspace, start } = await withPackages(
      this.services,
      attempt,
      forWork,
      startFrom ?? base.start,
      context,
    );

    const isWhole = stream.sandbox.visibility === 'repo';
    return {
      work: isWhole ? workspace : declaredPart(attempt, workspace, forWork),
      start,
      untouched: base.workspace,
      shared: isWhole && !base.plan?.finish.length ? base.plain : undefined,
      build: buildOf(stream, base.plan?.build ?? []),
      dependents: base.plan?.dependents,
      packageFiles: ownedPackageFiles(stream, tree),
      hasSetup: hasSetup(attempt, base.plan),
      derive: (artifact) => this.#derive(attempt, artifact, base, context),
      untouchedResults: remember(
        remember(this.#untouchedResults, tree, () => new Map()),
        stream.id,
        () => new Map(),
      ),
    };
  }

  async #derive(
    attempt: Attempt,
    artifact: Artifact,
    base: Environment,
    context: AttemptContext,
  ): Promise<Derived | undefined> {
    if (artifact.length === 0) return undefined;
    const plan = await this.#changedPlan(attempt, artifact, base);
    const setsUp = hasSetup(attempt, plan) || hasSetup(attempt, base.plan);
    if (!setsUp && sameInstall(plan, base.plan)) return undefined;

    context.emit({ type: 'phase', phase: 'verify' });
    const result = await this.#environment(attempt, plan, context, { changes: artifact, base });
    if (result.isLockOutOfStep && !base.isLockOutOfStep)
      throw new StreamError(
        'dependency',
        'With this change the lockfile no longer matches the package files, so a clean install of the result would fail. ' +
          'Update the lockfile with the package manager. For that, the stream must own it, and sandbox.network.allow must name the registry.',
      );
    await refuseOutdatedFiles(attempt.stream, base, result, async () => {
      const firstPlan = await this.#changedPlan(attempt, base.start, base);
      return this.#environment(attempt, firstPlan, { ...context, emit() {} }, { changes: base.start, base });
    });
    return result;
  }

  /** Unfinished work that has changed the dependencies goes on with them, unless they are what it has to repair. */
  async #withOwnPackages(
    attempt: Attempt,
    changes: Artifact,
    base: Environment,
    context: AttemptContext,
  ): Promise<Environment | undefined> {
    if (changes.length === 0) return undefined;
    try {
      const plan = await this.#changedPlan(attempt, changes, base);
      return sameInstall(plan, base.plan)
        ? undefined
        : await this.#environment(attempt, plan, context, { changes, base });
    } catch (error) {
      if (!(error instanceof StreamError)) throw error;
      const message =
        'The changed package files cannot be installed, so the work goes on with the earlier packages.';
      context.emit({ type: 'notice', level: 'warning', message });
      return undefined;
    }
  }

  /** Installs and sets up the attempt's tree, or with `changed` that tree with changes. */
  async #environment(
    attempt: Attempt,
    plan: DependencyPlan | undefined,
    context: AttemptContext,
    changed?: { changes: Artifact; base: Environment },
  ): Promise<Environment> {
    const { services } = this;
    const { stream, snapshot } = attempt;
    const changes = changed?.changes ?? [];
    const isChanged = changed !== undefined;
    const image = await this.#imageLayer(attempt, context);
    const { layer: installed, isLockOutOfStep } = plan
      ? await dependencyLayer(services, stream, image, { ...plan, isChanged }, context)
      : { layer: image, isLockOutOfStep: false };
    if (changed && installed.image !== changed.base.installed.image)
      await this.#storeSnapshot(attempt, changed.base.plain, context);
    const plain = await this.#snapshotLayer(attempt, installed, context);
    const tree = applyChanges(attempt.tree, withTime(changes, timeOfChanges(attempt.tree, changes)));
    const workspace = { layer: plain, tree, source: snapshot.source };
    const setUp = await setUpWorkspace(
      services,
      attempt,
      { scripts: plan?.finish ?? [], workspace, isChanged },
      context,
    );
    return { ...setUp, plan, installed, plain, isLockOutOfStep };
  }

  /** Other dependencies need another snapshot layer. A file that the user has edited by now comes from the first one. */
  async #storeSnapshot({ stream, snapshot }: Attempt, first: Layer, context: AttemptContext): Promise<void> {
    const edited: Change[] = [];
    for (const [path, after] of snapshot.tree) {
      await snapshot.pin([after]).catch((error: unknown) => {
        if (!(error instanceof StreamError)) throw error;
        edited.push({ path, before: null, after });
      });
    }
    await copyFromLayer(this.services, stream, first, edited, context);
  }

  #imageLayer({ stream, snapshot }: Attempt, context: AttemptContext): Promise<Layer> {
    const { image: name, dockerfile } = stream.sandbox;
    return rememberSuccess(
      remember(this.#images, snapshot, () => new Map()),
      digestOf(name, dockerfile),
      async () => {
        const { host, root, env } = this.services;
        const options = { root, env, signal: context.signal, onProgress: progressTo(context) };
        const buildContext = dockerfile !== undefined && snapshotContext(snapshot);
        const image = await resolveImage(
          host.engine,
          { image: name, dockerfile },
          { ...options, ...buildContext },
        );
        return toolingLayer(
          host.engine,
          host.layers,
          image,
          await ensureRuntime(host.engine, image, options),
          context.signal,
        );
      },
    );
  }

  async #untouchedPlan(attempt: Attempt, { emit }: AttemptContext): Promise<DependencyPlan | undefined> {
    if (attempt.stream.sandbox.dependencies === 'none') return undefined;
    return remember(this.#plans, attempt.tree, async () => {
      const plan = await this.#plan(attempt, attempt.tree);
      for (const message of plan?.warnings ?? []) emit({ type: 'notice', level: 'warning', message });
      return plan;
    });
  }

  /** Planning goes through the whole tree, and an edit to a file that it never read cannot alter the plan. */
  async #changedPlan(
    attempt: Attempt,
    changes: Artifact,
    base: Environment,
  ): Promise<DependencyPlan | undefined> {
    const isPlainEdit = ({ path, before, after }: Change): boolean =>
      before?.type === after?.type && !this.#planInputs.has(path);
    return changes.every(isPlainEdit) ? base.plan : this.#plan(attempt, applyChanges(attempt.tree, changes));
  }

  async #plan({ stream, snapshot }: Attempt, tree: Tree): Promise<DependencyPlan | undefined> {
    if (stream.sandbox.dependencies === 'none') return undefined;
    return detectDependencies(tree, async (path) => {
      this.#planInputs.add(path);
      // Verify reads these files again, and by then the user may have edited them.
      await snapshot.pin([tree.get(path)!]);
      return readBlob(snapshot.source, tree.get(path)!);
    });
  }

  #snapshotLayer({ stream, snapshot }: Attempt, parent: Layer, context: AttemptContext): Promise<Layer> {
    const { host, root } = this.services;
    const lineage = digestOf(root, stream.sandbox.hide, stream.sandbox.include);
    return rememberSuccess(
      remember(this.#snapshots, snapshot, () => new Map()),
      digestOf(parent.image, lineage),
      async () => {
        const layer = await snapshotLayer(host.engine, host.layers, parent, {
          ...snapshot,
          lineage,
          signal: context.signal,
          onProgress: progressTo(context),
        });
        await snapshot.pin(
          diffTrees(layer.tree, snapshot.tree, sameEntryAndTime).flatMap(({ after }) => after ?? []),
        );
        return withGit(host.engine, host.layers, layer, snapshot, context.signal);
      },
    );
  }
}

function hasSetup({ stream }: Attempt, plan: DependencyPlan | undefined): boolean {
  return stream.setup.length + (plan?.finish.length ?? 0) > 0;
}

/** With `visibility: declared`, work sees only the files that the stream names. */
function declaredPart(
  { stream, tree }: Attempt,
  workspace: Workspace,
  { installed, plain, changes }: Environment,
): Workspace {
  const declared = matchPaths([
    ...stream.owns,
    ...stream.reads,
    ...(stream.tools?.modules ?? []),
    ...(stream.agent ? [stream.agent] : []),
  ]);
  const { layer } = workspace;
  // A file that the layer's tree has and the workspace's lacks is removed.
  const unseen = changes.filter(({ path, before }) => !before && !declared.matches(path));
  return {
    ...workspace,
    layer:
      layer === plain
        ? { ...installed, git: plain.git }
        : { ...layer, tree: applyChanges(layer.tree, unseen) },
    tree: filterTree(workspace.tree, declared.matches),
    ignoreRulesFrom: tree,
  };
}

function progressTo({ emit }: AttemptContext): (message: string) => void {
  return (message) => emit({ type: 'notice', level: 'info', message });
}
