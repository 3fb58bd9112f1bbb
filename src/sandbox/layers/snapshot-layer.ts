import { StreamError } from '../../errors.js';
import { digestOf } from '../../json-file.js';
import { AGENT_ID, CONTAINER } from '../../protocol/container-layout.js';
import type { BlobSource } from '../../workspace/blob-store.js';
import { sameEntryAndTime } from '../../workspace/file-times.js';
import type { Snapshot } from '../../workspace/snapshot.js';
import { applyChanges, diffTrees, filterTree, type Tree } from '../../workspace/tree.js';
import { archiveOf, contentEntry, fileEntry, folderEntry } from '../archive.js';
import { Container } from '../container/container.js';
import type { Engine } from '../engine/connect-engine.js';
import { workspaceFiles } from '../workspace-files.js';
import type { Layer } from './layer.js';
import type { CachedLayer, LayerCache } from './layer-cache.js';
import { changesTo, type PackedTree, packTree } from './packed-tree.js';

/** Up to here, copying the difference into each container is cheaper than a new layer. */
const MAX_DELTA = { files: 300, bytes: 8 * 1024 * 1024 };

/** In a layer such a name deletes a file, so these files are always copied into the container. */
const WHITEOUT = /(^|\/)\.wh\./;

export interface SnapshotLayerSpec {
  tree: Tree;
  source: BlobSource;
  /** Snapshots with the same lineage may share a layer. It must differ when what is hidden differs. */
  lineage: string;
  signal: AbortSignal;
  onProgress(message: string): void;
}

/** A layer that holds the tree, or an earlier tree that is close to it. Sandboxes get the difference. */
export async function snapshotLayer(
  engine: Engine,
  cache: LayerCache,
  parent: Layer,
  spec: SnapshotLayerSpec,
): Promise<Layer> {
  if (isClose(parent.tree, spec.tree)) return parent;
  const key = digestOf('packed snapshot', parent.image, spec.lineage);
  return cache.exclusively(
    key,
    async () => {
      const cached = await cache.find<PackedTree>(key);
      if (cached) {
        const layer = layerOf(parent, cached, spec.tree);
        if (isClose(layer.tree, spec.tree)) return layer;
      }
      spec.onProgress(`Saving a snapshot of ${spec.tree.size} files`);
      return layerOf(parent, await save(engine, cache, key, parent, spec), spec.tree);
    },
    spec.signal,
  );
}

/** Its tree is the snapshot's with changes, so that each sandbox finds the difference without a search. */
function layerOf(parent: Layer, { image, notes }: CachedLayer<PackedTree>, snapshot: Tree): Layer {
  return { ...parent, image, tree: applyChanges(snapshot, changesTo(notes, snapshot)) };
}

async function save(
  engine: Engine,
  cache: LayerCache,
  key: string,
  parent: Layer,
  spec: SnapshotLayerSpec,
): Promise<CachedLayer<PackedTree>> {
  const tree = filterTree(spec.tree, (path) => !WHITEOUT.test(path));
  const files = workspaceFiles(new Map(), { tree, source: spec.source, owns: [], scratch: [] });
  const entries = [folderEntry(CONTAINER.workspace, 'shared'), ...files.entries];
  const notes = packTree(new Map([...parent.tree, ...tree]));
  const loaded = await cache.load(key, parent.image, entries);

  const paths = contentEntry(CONTAINER.pathList, JSON.stringify([...tree.keys()]), 0o644, AGENT_ID);
  await using container = await Container.start(
    engine,
    { image: loaded ?? parent.image, node: parent.node, user: 'agent', args: ['store-files'] },
    archiveOf(loaded ? [paths] : [...entries, paths]),
  );
  if (!(await container.reportsReady()))
    throw new StreamError(
      'environment',
      `The snapshot could not be saved. Check that the engine has disk space.\n${container.io.stderrTail()}`,
    );
  return await cache.save(key, container, notes);
}

/** Adds the tag or the history that the sandboxes' `.git` is to have. Only a history needs a layer. */
export async function withGit(
  engine: Engine,
  cache: LayerCache,
  parent: Layer,
  { git: { tag, history }, source }: Pick<Snapshot, 'git' | 'source'>,
  signal: AbortSignal,
): Promise<Layer> {
  if (!history) return { ...parent, git: { tag } };
  const { packFile, indexFile, ...refs } = history;
  const key = digestOf('history', parent.image, packFile.hash, indexFile.hash, refs.pack);
  const { image } = await cache.obtain(
    key,
    async () => {
      const objects = `${CONTAINER.workspace}/.git/objects`;
      const name = `${objects}/pack/${refs.pack}`;
      const entries = [
        folderEntry(objects, 'agent'),
        folderEntry(`${objects}/pack`, 'agent'),
        fileEntry(`${name}.pack`, packFile, source, AGENT_ID),
        fileEntry(`${name}.idx`, indexFile, source, AGENT_ID),
        // `git gc` leaves such a pack alone.
        contentEntry(`${name}.keep`, '', 0o644, AGENT_ID),
      ];
      await using container = await Container.start(
        engine,
        { image: parent.image, node: parent.node, user: 'agent', command: ['/bin/sh', '-c', 'read line'] },
        archiveOf(entries),
      );
      return await cache.save(key, container, null);
    },
    signal,
  );
  return { ...parent, image, git: { history: refs } };
}

function isClose(from: Tree, to: Tree): boolean {
  if (Math.abs(from.size - to.size) > MAX_DELTA.files) return false;
  const changes = diffTrees(from, to, sameEntryAndTime);
  return (
    changes.length <= MAX_DELTA.files &&
    changes.reduce((sum, { after }) => sum + (after?.size ?? 0), 0) <= MAX_DELTA.bytes
  );
}
