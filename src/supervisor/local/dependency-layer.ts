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
