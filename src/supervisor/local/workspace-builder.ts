import { digestOf } from '../../json-file.js';
import { matchPaths } from '../../protocol/path-pattern.js';
import { resolveImage } from '../../sandbox/images/resolve-image.js';
import { ensureRuntime } from '../../sandbox/images/runtime-volume.js';
import { snapshotContext } from '../../sandbox/images/snapshot-context.js';
import type { Layer } from '../../sandbox/layers/layer.js';
import { snapshotLayer } from '../../sandbox/layers/snapshot-layer.js';
import { toolingLayer } from '../../sandbox/layers/tooling-layer.js';
import { readBlob } from '../../workspace/blob-store.js';
import type { Snapshot } from '../../workspace/snapshot.js';
import { type Artifact, diffTrees, filterTree, type Tree } from '../../workspace/tree.js';
import type { DependencyPlan } from '../dependencies/dependency-plan.js';
import { detectDependencies } from '../dependencies/detect-dependencies.js';
import type { Attempt, AttemptContext } from '../executor.js';
import { remember } from '../memoize.js';
import { dependencyLayer } from './dependency-layer.js';
import type { Workspace } from './open-sandbox.js';
import { refuseModelKeys } from './refuse-model-keys.js';
import type { Services } from './services.js';
import { setUpWorkspace } from './set-up-workspace.js';

export interface Workspaces {
  work: Workspace;
  verify: Workspace;
  /** The layer that a stream with the same settings and no setup will start from, where that is known. */
  shared?: Layer;
  /** What the work starts from: an earlier attempt's changes, or setup's to the stream's own files. */
  start: Artifact;
}

/** Stacks the layers that an attempt's sandboxes start from: image, dependencies, snapshot, setup. */
export class WorkspaceBuilder {
  readonly #images = new WeakMap<Snapshot, Map<string, Promise<Layer>>>();
  readonly #snapshots = new WeakMap<Snapshot, Map<string, Promise<Layer>>>();
  readonly #plans = new WeakMap<Tree, Promise<DependencyPlan | undefined>>();

  constructor(private readonly services: Services) {}

  async build(attempt: Attempt, context: AttemptContext): Promise<Workspaces> {
    const { stream, tree, snapshot } = attempt;
    const { source } = snapshot;
    const { services } = this;
    await refuseModelKeys(attempt, services.env);
    // Other attempts share the image's build, which this one's end would abort. So a bad plan waits for it.
    const building = this.#imageLayer(attempt, context);
    const planning = this.#dependencyPlan(attempt, context);
    await Promise.allSettled([building, planning]);
    const [image, plan] = [await building, await planning];
    const installed = plan ? await dependencyLayer(services, stream, image, plan, context) : image;
    const plain = { layer: await this.#snapshotLayer(attempt, installed, context), tree, source };
    const { workspace, start } = await setUpWorkspace(services, attempt, plan?.finish ?? [], plain, context);
    if (stream.sandbox.visibility === 'repo')
      return {
        work: workspace,
        verify: workspace,
        start,
        shared: plan?.finish.length ? undefined : plain.layer,
      };

    const declared = matchPaths([
      ...stream.owns,
      ...stream.reads,
      ...(stream.tools?.modules ?? []),
      ...(stream.agent ? [stream.agent] : []),
    ]);
    const work: Workspace = {
      layer: workspace.layer === plain.layer ? installed : workspace.layer,
      tree: filterTree(workspace.tree, declared.matches),
      source,
      ignoreRulesFrom: tree,
    };
    return { work, verify: workspace, start };
  }

  #imageLayer({ stream, snapshot }: Attempt, context: AttemptContext): Promise<Layer> {
    const { image: name, dockerfile } = stream.sandbox;
    return remember(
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
        );
      },
    );
  }

  async #dependencyPlan(
    { stream, tree, snapshot }: Attempt,
    { emit }: AttemptContext,
  ): Promise<DependencyPlan | undefined> {
    if (stream.sandbox.dependencies === 'none') return undefined;
    return remember(this.#plans, tree, async () => {
      const plan = await detectDependencies(tree, (path) => readBlob(snapshot.source, tree.get(path)!));
      for (const message of plan?.warnings ?? []) emit({ type: 'notice', level: 'warning', message });
      return plan;
    });
  }

  #snapshotLayer({ stream, snapshot }: Attempt, parent: Layer, context: AttemptContext): Promise<Layer> {
    const { host, root } = this.services;
    const lineage = digestOf(root, stream.sandbox.hide, stream.sandbox.include);
    return remember(
      remember(this.#snapshots, snapshot, () => new Map()),
      digestOf(parent.image, lineage),
      async () => {
        const layer = await snapshotLayer(host.engine, host.layers, parent, {
          ...snapshot,
          lineage,
          onProgress: progressTo(context),
        });
        await snapshot.pin(diffTrees(layer.tree, snapshot.tree).flatMap(({ after }) => after ?? []));
        return layer;
      },
    );
  }
}

function progressTo({ emit }: AttemptContext): (message: string) => void {
  return (message) => emit({ type: 'notice', level: 'info', message });
}
