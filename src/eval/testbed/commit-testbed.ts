import type { AttemptServices } from '../../attempt/attempt.js';
import type { StepContext } from '../../core/events.js';
import { shellQuote } from '../../protocol/command.js';
import { AGENT_ID, CONTAINER } from '../../protocol/container-layout.js';
import { contentEntry, fileEntry } from '../../sandbox/archive.js';
import type { SnapshotGit } from '../../workspace/git-history.js';
import { jobOf, type Project, type Task, taskSnapshot, type Testbed, TESTBED } from './tasks.js';

const FILE_LIST = '/tmp/tracked';
const PACK = '/tmp/history.pack';
const NEW_REPOSITORY = `set -e
rm -rf .git
git init --quiet --template=
mkdir -p .git/info; printf 'node_modules/\\n__pycache__/\\n' >.git/info/exclude`;
/** Makes a new repository with one commit of the layer's files. */
const CHECK_OUT = `${NEW_REPOSITORY}
git -c core.bigFileThreshold=0 -c pack.compression=0 update-index --add --remove -z --stdin <${FILE_LIST}
git update-ref HEAD "$(git commit-tree -m Snapshot "$(git write-tree)")"`;
/** Removes whatever the image has at /testbed, which could be a clone with later history. */
const LINK_TESTBED = `rm -rf ${TESTBED} && ln -s ${CONTAINER.workspace} ${TESTBED}`;

/** The user's own task: a commit of a local repository, with its dependencies and setup as `run` would make them. */
export async function commitTestbed(
  { environments, blobs, broker, provider }: AttemptServices,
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
  const { layer } = (await environments.build(request, context)).work;
  const env = { HOME: CONTAINER.home, LANG: 'C.UTF-8', ...layer.env };
  const fileList = contentEntry(FILE_LIST, Array.from(commit.tree.keys(), (path) => `${path}\0`).join(''));
  const { history } = commit;

  async function project(): Promise<Project> {
    const checkout = `${history ? withHistory(history) : CHECK_OUT}\nrm -f ${FILE_LIST} ${PACK}`;
    return {
      image: await provider.tasks.describe(layer.baseImage),
      layer: layer.id,
      layout: { folder: CONTAINER.workspace, checkout },
      // The installed dependencies belong to this user.
      uid: AGENT_ID,
      env,
      pathPrefix: layer.pathPrefix,
      files: [history ? fileEntry(PACK, history.packFile, blobs) : fileList],
    };
  }
  return {
    image: layer.baseImage,
    project,
    runnerLayer: async () => layer,
    forTests: { ...layer, env, files: [fileList], script: CHECK_OUT },
  };
}

function withHistory({ head, tags, shallow }: NonNullable<SnapshotGit['history']>): string {
  const refs = [['HEAD', head], ...tags.map(([name, id]) => [`refs/tags/${name}`, id])];
  return `${NEW_REPOSITORY}
${shallow.map((id) => `echo ${id} >>.git/shallow`).join('\n')}
git index-pack --stdin <${PACK}
printf 'update %s %s\\n' ${refs
    .flat()
    .map((word) => shellQuote(word!))
    .join(' ')} | git update-ref --stdin
git read-tree HEAD`;
}
