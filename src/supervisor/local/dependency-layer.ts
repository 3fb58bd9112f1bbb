import type { Stream } from '../../manifest/manifest.js';
import type { FileEntry } from '../../protocol/file-entry.js';
import type { Layer } from '../../sandbox/layers/layer.js';
import { applyChanges } from '../../workspace/tree.js';
import type { DependencyPlan } from '../dependencies/dependency-plan.js';
import type { AttemptContext } from '../executor.js';
import type { Services } from './services.js';
import { setupLayer } from './setup-layer.js';

/** Holds only the files that define the dependencies, so that editing the source never installs again. */
export async function dependencyLayer(
  services: Services,
  stream: Stream,
  image: Layer,
  plan: DependencyPlan,
  context: AttemptContext,
): Promise<Layer> {
  const { blobs } = services;
  const tree = new Map<string, FileEntry>();
  for (const [path, content] of plan.files) tree.set(path, { type: 'file', ...(await blobs.add(content)) });
  const layer = { ...image, env: plan.env, pathPrefix: plan.pathPrefix };
  const built = await setupLayer(
    services,
    { ...stream, owns: [] },
    { phase: 'prepare', commands: plan.install, workspace: { layer, tree, source: blobs } },
    context,
  );
  const rewritten = built.notes.filter(({ before }) => before);
  return { ...layer, image: built.image, tree: applyChanges(tree, rewritten) };
}
