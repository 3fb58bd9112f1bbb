import { readdirSync, readFileSync } from 'node:fs';
import { dirname, posix } from 'node:path';
import { packagePath } from '../../core/directories.js';
import { EnvironmentError, StreamError, UsageError } from '../../core/errors.js';
import { digestOf } from '../../core/files.js';
import { printableLine } from '../../core/text.js';
import { AGENT_ID, CONTAINER } from '../../protocol/container-layout.js';
import { type BlobSource, hashOf } from '../../workspace/blob-store.js';
import type { Snapshot } from '../../workspace/snapshot.js';
import { applyChanges, diffTrees, filterTree, sameEntryAndTime, type Tree } from '../../workspace/tree.js';
import { type ArchiveEntry, archiveOf, contentEntry, fileEntry, folderEntry } from '../archive.js';
import type { Layer } from '../provider.js';
import { Container } from './container.js';
import type { Engine } from './engine/engine.js';
import { dockerfileImage, type ProjectImageOptions } from './images/build.js';
import { defaultImage } from './images/default-image.js';
import type { Image } from './images/image.js';
import type { Runtime } from './images/node-runtime.js';
import { pulledImage } from './images/pull.js';
import type { CachedLayer, LayerCache } from './layer-cache.js';
import { changesTo, type PackedTree, packTree } from './packed-tree.js';
import { workspaceFiles } from './workspace.js';

export type { Image } from './images/image.js';

/** The image that a sandbox asks for, pulled or built if the engine lacks it. */
export async function resolveImage(
  engine: Engine,
  choice: { image?: string; dockerfile?: string },
  options: ProjectImageOptions,
): Promise<Image> {
  if (choice.image !== undefined && choice.dockerfile !== undefined) {
    throw new UsageError('sandbox.image and sandbox.dockerfile are both set. Keep one of them.');
  }
  if (choice.image !== undefined) return pulledImage(engine, choice.image, options);
  if (choice.dockerfile !== undefined) return dockerfileImage(engine, choice.dockerfile, options);
  return defaultImage(engine, options);
}

const GIT_CONFIG = `[safe]
\tdirectory = *
[user]
\tname = agent
\temail = agent@sandbox.invalid
`;

// Git's settings are the system's too, for programs that run it with another home folder.
// Many tools fail for a uid that has no name. Where an image lacks these files, Podman makes them for root alone.
const ADD_USER = `echo 'agent:x:${AGENT_ID}:${AGENT_ID}::${CONTAINER.home}:/bin/sh' >> /etc/passwd
echo 'agent:x:${AGENT_ID}:' >> /etc/group; { echo; cat ${CONTAINER.home}/.gitconfig; } >> /etc/gitconfig
chmod a+r /etc/passwd /etc/group /etc/gitconfig; echo ready; read line`;

/** The image plus what every sandbox needs: the runner, the agent's user and an empty workspace. */
export async function toolingLayer(
  engine: Engine,
  cache: LayerCache,
  image: Image,
  node: Runtime,
  signal?: AbortSignal,
): Promise<Layer> {
  const entries = toolingEntries();
  const key = digestOf(
    'tooling',
    image.id,
    ADD_USER,
    entries.map((entry) => [entry, entry.content && hashOf(entry.content() as Buffer)]),
  );
  const layer = await cache.obtain(
    key,
    async () => {
      await refuseVolumes(engine, image);
      const extras = readdirSync(packagePath('dist', 'extras')).map((name) =>
        contentEntry(`${CONTAINER.extras}/${name}`, readFileSync(packagePath('dist', 'extras', name))),
      );
      const spec = { image: image.id, node, user: 'root' as const, command: ['/bin/sh', '-c', ADD_USER] };
      await using container = await Container.start(
        engine,
        spec,
        archiveOf([...entries, folderEntry(CONTAINER.extras, 'root'), ...extras]),
      );
      if (!(await container.reportsReady())) {
        throw new EnvironmentError(
          `The image ${image.reference} cannot run /bin/sh. Use one that has a shell.\n${container.io.stderrTail()}`,
        );
      }
      return await cache.save(key, container, null);
    },
    signal,
  );
  return { image: layer.image, baseImage: image.id, node, tree: new Map(), env: {}, pathPrefix: [] };
}

/** A volume is in no layer, so the files that belong there would be missing or unprotected. */
async function refuseVolumes(engine: Engine, image: Image): Promise<void> {
  const { Config } = await engine.docker.getImage(image.id).inspect();
  const volume = Object.keys(Config?.Volumes ?? {}).find((path) =>
    [CONTAINER.workspace, '/orchex'].some((folder) => posix.join('/', path, '/').startsWith(`${folder}/`)),
  );
  if (volume === undefined) return;
  throw new EnvironmentError(
    `The image ${image.reference} declares a VOLUME at ${printableLine(volume)}, where files cannot be protected. Use an image without it.`,
  );
}

export function runnerEntry(): ArchiveEntry {
  return contentEntry(CONTAINER.runner, readFileSync(packagePath('dist', 'runner.cjs')));
}

function toolingEntries(): ArchiveEntry[] {
  const { workspace } = CONTAINER;
  return [
    folderEntry('/orchex', 'root'),
    runnerEntry(),
    folderEntry(CONTAINER.home, 'agent'),
    contentEntry(`${CONTAINER.home}/.gitconfig`, GIT_CONFIG, 0o664, AGENT_ID),
    folderEntry(dirname(CONTAINER.canary), 'shared'),
    contentEntry(CONTAINER.canary, 'canary\n'),
    { path: '/tmp', type: 'directory', mode: 0o1777, uid: 0 },
    // Unpacking a file over it removes whatever the image has there, which would pass for the project's.
    contentEntry(workspace, ''),
    folderEntry(workspace, 'shared'),
    folderEntry(`${workspace}/.git`, 'agent'),
  ];
}

/** Up to here, copying the difference into each container is cheaper than a new layer. */
const MAX_DELTA = { files: 300, bytes: 8 * 1024 * 1024 };

/** In a layer such a name deletes a file, so these files are always copied into the container. */
const WHITEOUT = /(^|\/)\.wh\./;

interface SnapshotLayerSpec {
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
