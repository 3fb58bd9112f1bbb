import { StreamError } from '../../core/errors.js';
import type { StepContext } from '../../core/events.js';
import { digestOf } from '../../core/files.js';
import { LIMITS } from '../../core/limits.js';
import { lazy } from '../../core/memoize.js';
import { printable } from '../../core/text.js';
import { openSandbox, type Services } from '../../environment/sandboxes.js';
import { AGENT_ID, CONTAINER } from '../../protocol/container-layout.js';
import type { FileEntry } from '../../protocol/file-entry.js';
import { ignoredBy } from '../../protocol/ignore-rules.js';
import type {
  Layer,
  LayerId,
  LayerRecipe,
  PlainContainer,
  SandboxProvider,
  Workspace,
} from '../../sandbox/provider.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import type { BlobStore } from '../../workspace/blob-store.js';
import { ignoreRulesOf } from '../../workspace/exclusions.js';
import { applyChanges, diffTrees, filterTree, type Tree } from '../../workspace/tree.js';
import { GRADING_LIMITS } from './grading-container.js';
import { confined, jobOf, type Task, type Testbed, TESTBED } from './tasks.js';

const MAX_FILES = 150_000;
const MAX_LISTING_BYTES = 8 * 1024 * 1024;

const ACTIVATE = `if [ -f /opt/miniconda3/bin/activate ]; then
  { source /opt/miniconda3/bin/activate && conda activate testbed; } >&2 || exit
fi
env -0`;
const SHELL_VARIABLES = /^(_|SHLVL|PWD|OLDPWD|PS1|PATH|ORCHEX_.*)$/;

const TRACKED_LIST = '/orchex/tracked';
const MOVE_TIMEOUT_MS = 1_800_000;

// The modes are set as the runner's `seal` call would set them, since changing them in a later layer copies every file
// again. Times are kept, so that build outputs stay newer than their sources. The link keeps an editable install
// working.
const MOVE = `exec 2>&1; set -e
git -c safe.directory='*' -C ${TESTBED} ls-files -z >${TRACKED_LIST}
find ${TESTBED}/ -name .git -prune -exec rm -rf {} +
cp -RP --preserve=timestamps ${TESTBED}/. ${CONTAINER.workspace}
rm -rf ${TESTBED}
chown -hR 0:${AGENT_ID} ${CONTAINER.workspace}/.
chmod -R u+rw,go=rX ${CONTAINER.workspace}
find ${CONTAINER.workspace} -type d -exec chmod 1775 {} +
chown ${AGENT_ID} ${CONTAINER.workspace}/.git; chmod 0775 ${CONTAINER.workspace}/.git
ln -s ${CONTAINER.workspace} ${TESTBED}`;

interface Notes extends Pick<Layer, 'env' | 'pathPrefix'> {
  files: [string, FileEntry][];
}

/** A task whose project is in its image at /testbed, as in the official ones. */
export function imageTestbed(services: Services, task: Task, image: LayerId, context: StepContext): Testbed {
  const { provider, blobs, root } = services;
  const runnerLayer = lazy(() => provider.imageLayer({ image: task.image, root, isBare: true }, context));
  const job = jobOf(task, { owns: [] });
  const open = (phase: 'setup' | 'work', layer: Layer): Promise<Sandbox> =>
    openSandbox(services, job, phase, { layer, tree: layer.tree, source: blobs }, context);

  async function workspace(): Promise<Workspace> {
    const withHome = await provider.imageLayer({ image: task.image, root }, context);
    const parent = await movedLayer(provider, withHome, task, context.signal);
    const recipe: LayerRecipe<Sandbox, Notes> = {
      start() {
        context.emit({ type: 'phase', phase: 'setup' });
        return open('setup', parent);
      },
      async fill(sandbox) {
        const found = await readProject(sandbox, blobs);
        await sandbox.link.call('seal', { written: found.files.map(([path]) => path), removed: [] });
        return found;
      },
    };
    const key = digestOf('testbed', parent.id, ACTIVATE);
    const { id, notes } = await provider.cachedLayer(key, recipe, context.signal);
    const { files, env, pathPrefix } = notes;
    const layer = { ...parent, env: { ...parent.env, ...env }, pathPrefix, id, tree: new Map(files) };

    // A cached layer may predate this store, so content can be missing.
    if (files.some(([, { hash }]) => !blobs.has(hash))) {
      using sandbox = await open('work', { ...layer, tree: new Map() });
      await download(sandbox, layer.tree, blobs);
    }
    return { layer, tree: layer.tree, source: blobs };
  }

  return { workspace, runnerLayer, forTests: { id: image, env: {}, pathPrefix: [], files: [] } };
}

/** Moves /testbed to the workspace, without its history. Files of any owner may be there, so this needs root's capabilities. */
async function movedLayer(
  provider: SandboxProvider,
  parent: Layer,
  task: Task,
  signal: AbortSignal,
): Promise<Layer> {
  const limits = confined(GRADING_LIMITS, task.confinement);
  const recipe: LayerRecipe<PlainContainer, null> = {
    start: () =>
      provider.plain.start({
        layer: parent.id,
        limits,
        network: 'none',
        openFiles: LIMITS.gradingOpenFiles,
        files: [],
      }),
    async fill(container) {
      let output = '';
      const command = ['timeout', String(MOVE_TIMEOUT_MS / 1000), '/bin/sh', '-c', MOVE];
      const exitCode = await container.exec(
        command,
        { env: {}, signal },
        (chunk) => (output = (output + chunk.toString()).slice(-2000)),
      );
      if (exitCode === 0) return null;
      throw new StreamError(
        'environment',
        `The instance's image has no usable git checkout at ${TESTBED}. Use one that is laid out like the official ones.\n${printable(output)}`,
      );
    },
  };
  const { id } = await provider.cachedLayer(digestOf('moved testbed', parent.id, MOVE), recipe, signal);
  return { ...parent, id };
}

/**
 * Lists the project's files. Ignored build outputs are left out. Other untracked files are listed, or they would count
 * as the agent's changes.
 */
async function readProject(sandbox: Sandbox, blobs: BlobStore): Promise<Notes> {
  const tracked = new Set(await listing(sandbox, `cat ${TRACKED_LIST}`, 'list the tracked files'));
  const activation = await activate(sandbox);
  await sandbox.stopProcesses();
  const all = applyChanges(new Map(), await sandbox.files.changes(MAX_FILES));
  const ignoreFiles = filterTree(all, (path) => path.endsWith('.gitignore'));
  await download(sandbox, ignoreFiles, blobs);
  const isIgnored = ignoredBy(await ignoreRulesOf(ignoreFiles, blobs));
  const tree = filterTree(
    all,
    (path) => tracked.has(path) || ignoreFiles.has(path) || !isIgnored(path, false),
  );
  await download(sandbox, tree, blobs);
  return { ...activation, files: [...tree] };
}

async function activate(sandbox: Sandbox): Promise<Omit<Notes, 'files'>> {
  const variables = async (command: string): Promise<Map<string, string>> =>
    new Map(
      (await listing(sandbox, command, 'activate the conda environment "testbed"')).map((entry) => [
        entry.split('=', 1)[0]!,
        entry.slice(entry.indexOf('=') + 1),
      ]),
    );
  const [before, after] = [await variables('env -0'), await variables(ACTIVATE)];
  const pathOf = (env: Map<string, string>): string[] => env.get('PATH')?.split(':') ?? [];
  return {
    env: Object.fromEntries(
      [...after].filter(([name, value]) => !SHELL_VARIABLES.test(name) && before.get(name) !== value),
    ),
    pathPrefix: pathOf(after).filter((folder) => !pathOf(before).includes(folder)),
  };
}

async function listing(sandbox: Sandbox, command: string, purpose: string): Promise<string[]> {
  const { exitCode, stdout, stderr } = await sandbox.exec(command, { maxOutputBytes: MAX_LISTING_BYTES });
  if (exitCode === 0) return stdout.toString().split('\0').filter(Boolean);
  throw new StreamError(
    'environment',
    `Cannot ${purpose} in the instance's image. Use one that is laid out like the official ones.\n` +
      printable(stderr.toString().slice(-2000)),
  );
}

function download(sandbox: Sandbox, tree: Tree, blobs: BlobStore): Promise<void> {
  const missing = diffTrees(new Map(), tree).filter(({ after }) => !blobs.has(after!.hash));
  return sandbox.files.download(missing, blobs);
}
