import type { AttemptServices } from '../../attempt/attempt.js';
import type { StepContext } from '../../core/events.js';
import { CONTAINER } from '../../protocol/container-layout.js';
import { contentEntry } from '../../sandbox/archive.js';
import { applyChanges } from '../../workspace/tree.js';
import { jobOf, type Task, taskSnapshot, type Testbed, TESTBED } from './tasks.js';

const FILE_LIST = '/tmp/tracked';
/** Makes a new repository with one commit of the layer's files, so that the real history never enters a container. */
const CHECK_OUT = `set -e
rm -rf .git
git init --quiet --template=
mkdir -p .git/info; printf 'node_modules/\\n__pycache__/\\n' >.git/info/exclude
git -c core.bigFileThreshold=0 -c pack.compression=0 update-index --add --remove -z --stdin <${FILE_LIST}
git update-ref HEAD "$(git commit-tree -m Snapshot "$(git write-tree)")"`;
/** Removes whatever the image has at /testbed, which could be a clone with later history. */
const LINK_TESTBED = `rm -rf ${TESTBED} && ln -s ${CONTAINER.workspace} ${TESTBED}`;

/** The user's own task: a commit of a local repository, with its dependencies and setup as `run` would make them. */
export async function commitTestbed(
  { environments, blobs, broker }: AttemptServices,
  task: Task,
  commit: NonNullable<Task['commit']>,
  context: StepContext,
): Promise<Testbed> {
  const request = {
    stream: jobOf(task, { setup: [LINK_TESTBED, ...commit.setup] }),
    snapshot: taskSnapshot(task, blobs, broker),
    tree: commit.tree,
    // Each commit counts as a project, so that one task's snapshot layer never replaces another's.
    project: `${task.project}@${commit.id}`,
  };
  const { work, start } = await environments.build(request, context);
  const { layer } = work;
  return {
    // The tests get setup's changes from the layer, so they must not be in the patch too.
    workspace: async () => ({ ...work, tree: applyChanges(work.tree, start) }),
    runnerLayer: async () => layer,
    forTests: {
      ...layer,
      env: { HOME: CONTAINER.home, LANG: 'C.UTF-8', ...layer.env },
      files: [contentEntry(FILE_LIST, Array.from(commit.tree.keys(), (path) => `${path}\0`).join(''))],
      script: CHECK_OUT,
    },
  };
}
