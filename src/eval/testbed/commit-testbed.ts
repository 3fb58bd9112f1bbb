import type { AttemptContext } from '../../attempt/executor.js';
import { WorkspaceBuilder } from '../../environment/builder.js';
import type { Services } from '../../environment/sandboxes.js';
import { CONTAINER } from '../../protocol/container-layout.js';
import { contentEntry } from '../../sandbox/archive.js';
import { applyChanges } from '../../workspace/tree.js';
import type { Task } from './tasks.js';
import { taskSnapshot, type Testbed, TESTBED, testbedStream } from './testbed.js';

const FILE_LIST = '/tmp/tracked';
/** One commit of the files that the layer holds. None of the repository's own objects enters a container. */
const CHECK_OUT = `set -e
rm -rf .git
git init --quiet --template=
mkdir -p .git/info; printf 'node_modules/\\n__pycache__/\\n' >.git/info/exclude
git -c core.bigFileThreshold=0 -c pack.compression=0 update-index --add --remove -z --stdin <${FILE_LIST}
git update-ref HEAD "$(git commit-tree -m Snapshot "$(git write-tree)")"`;
/** Whatever the image has there, such as a clone with later history, goes. */
const LINK_TESTBED = `rm -rf ${TESTBED} && ln -s ${CONTAINER.workspace} ${TESTBED}`;

/** The user's own task: a commit of a local repository, with its dependencies and setup as `run` would make them. */
export async function localTestbed(
  services: Services,
  task: Task,
  commit: NonNullable<Task['commit']>,
  context: AttemptContext,
): Promise<Testbed> {
  const stream = testbedStream(task, { setup: [LINK_TESTBED, ...commit.setup] });
  stream.sandbox.image = task.image;
  const snapshot = taskSnapshot(services, task);
  // Each commit counts as a project, so that one task's snapshot layer never replaces another's.
  const builder = new WorkspaceBuilder({ ...services, root: `${task.project}@${commit.id}` });
  const attempt = { id: task.id, stream, snapshot, tree: commit.tree, dependencies: [] };
  const { work, start } = await builder.build(attempt, context);
  const { layer } = work;
  return {
    // The tests get setup's changes from the layer, so they must not be in the patch too.
    workspace: async () => ({ ...work, tree: applyChanges(work.tree, start) }),
    runnerLayer: async () => layer,
    checkout: async () => ({
      image: layer.image,
      env: { HOME: CONTAINER.home, LANG: 'C.UTF-8', ...layer.env },
      pathPrefix: layer.pathPrefix,
      files: [contentEntry(FILE_LIST, Array.from(commit.tree.keys(), (path) => `${path}\0`).join(''))],
      script: CHECK_OUT,
    }),
  };
}
