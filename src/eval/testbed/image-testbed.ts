import type { AttemptContext } from '../../attempt/executor.js';
import { StreamError } from '../../core/errors.js';
import { digestOf } from '../../core/files.js';
import { lazy } from '../../core/memoize.js';
import { printable } from '../../core/text.js';
import { openSandbox, type Services, type Workspace } from '../../environment/sandboxes.js';
import { AGENT_ID, CONTAINER } from '../../protocol/container-layout.js';
import type { FileEntry } from '../../protocol/file-entry.js';
import { ignoredBy } from '../../protocol/ignore-rules.js';
import type { ContainerLimits } from '../../sandbox/docker/container-config.js';
import { Container } from '../../sandbox/docker/container.js';
import type { Image } from '../../sandbox/docker/images/image.js';
import { ensureRuntime } from '../../sandbox/docker/images/node-runtime.js';
import { toolingLayer } from '../../sandbox/docker/layers.js';
import type { DockerProvider } from '../../sandbox/docker/provider.js';
import type { Layer } from '../../sandbox/provider.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import type { BlobStore } from '../../workspace/blob-store.js';
import { ignoreRulesOf } from '../../workspace/exclusions.js';
import { applyChanges, diffTrees, filterTree, type Tree } from '../../workspace/tree.js';
import { GRADING_LIMITS, IDLE } from './grading-container.js';
import type { Task } from './tasks.js';
import { confined, type Testbed, TESTBED, testbedStream } from './testbed.js';

const MAX_FILES = 150_000;
const MAX_LISTING_BYTES = 8 * 1024 * 1024;

const ACTIVATE = `if [ -f /opt/miniconda3/bin/activate ]; then
  { source /opt/miniconda3/bin/activate && conda activate testbed; } >&2 || exit
fi
env -0`;
const SHELL_VARIABLES = /^(_|SHLVL|PWD|OLDPWD|PS1|PATH|ORCHEX_.*)$/;

interface Notes extends Pick<Layer, 'env' | 'pathPrefix'> {
  files: [string, FileEntry][];
}

/** An instance whose project is in its image at /testbed, as in the official ones. */
export function imageTestbed(services: Services, task: Task, image: Image, context: AttemptContext): Testbed {
  const { host, blobs, env } = services;
  const runnerLayer = lazy(async () => {
    const onProgress = (message: string): void => context.emit({ type: 'notice', level: 'info', message });
    const node = await ensureRuntime(host.engine, image, { env, onProgress });
    return toolingLayer(host.engine, host.layers, image, node, context.signal);
  });
  const open = (phase: 'setup' | 'work', layer: Layer): Promise<Sandbox> =>
    openSandbox(
      services,
      testbedStream(task, { owns: [] }),
      phase,
      { layer, tree: layer.tree, source: blobs },
      context,
    );

  async function workspace(): Promise<Workspace> {
    const limits = confined(GRADING_LIMITS, task.confinement);
    const parent = await movedLayer(host, await runnerLayer(), limits, context.signal);
    const key = digestOf('testbed', parent.image, ACTIVATE);
    const { image: sealed, notes } = await host.layers.obtain<Notes>(
      key,
      async () => {
        context.emit({ type: 'phase', phase: 'setup' });
        using sandbox = await open('setup', parent);
        const found = await readProject(sandbox, blobs);
        await sandbox.link.call('seal', { written: found.files.map(([path]) => path), removed: [] });
        return await host.layers.save(key, sandbox.container, found);
      },
      context.signal,
    );
    const { files, ...activation } = notes;
    const layer = { ...parent, ...activation, image: sealed, tree: new Map(files) };
    // The layer may be older than this project's store.
    if (files.some(([, { hash }]) => !blobs.has(hash))) {
      using sandbox = await open('work', { ...layer, tree: new Map() });
      await download(sandbox, layer.tree, blobs);
    }
    return { layer, tree: layer.tree, source: blobs };
  }

  return {
    workspace,
    runnerLayer,
    checkout: async () => ({ image: image.id, env: {}, pathPrefix: [], files: [] }),
  };
}

/** Ignored build outputs stay in the workspace, but not in the tree. Other untracked files would pass for the agent's. */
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
  const known = before.get('PATH')?.split(':') ?? [];
  return {
    env: Object.fromEntries(
      [...after].filter(([name, value]) => !SHELL_VARIABLES.test(name) && before.get(name) !== value),
    ),
    pathPrefix:
      after
        .get('PATH')
        ?.split(':')
        .filter((folder) => !known.includes(folder)) ?? [],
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

const TRACKED_LIST = '/orchex/tracked';
const MOVE_TIMEOUT_MS = 1_800_000;

// The modes are those that sealing would give, which spares it a second copy of every file.
// Times are kept, so that build outputs stay newer than their sources. The link keeps an editable install working.
// Toolchains are often installed in root's home folder.
const MOVE = `exec 2>&1; set -e
git -c safe.directory='*' -C ${TESTBED} ls-files -z >${TRACKED_LIST}
find ${TESTBED}/ -name .git -prune -exec rm -rf {} +
cp -RP --preserve=timestamps ${TESTBED}/. ${CONTAINER.workspace}
rm -rf ${TESTBED}
chown -hR 0:${AGENT_ID} ${CONTAINER.workspace}/.
chmod -R u+rw,go=rX ${CONTAINER.workspace}
find ${CONTAINER.workspace} -type d -exec chmod 1775 {} +
chown ${AGENT_ID} ${CONTAINER.workspace}/.git; chmod 0775 ${CONTAINER.workspace}/.git
ln -s ${CONTAINER.workspace} ${TESTBED}
[ ! -d /root ] || chmod go+rx /root`;

/** Moves /testbed to the workspace, without its history. Files of any owner may be there, so this needs root's capabilities. */
async function movedLayer(
  host: DockerProvider,
  parent: Layer,
  limits: ContainerLimits,
  signal: AbortSignal,
): Promise<Layer> {
  const key = digestOf('moved testbed', parent.image, MOVE);
  const { image } = await host.layers.obtain(
    key,
    async () => {
      await using container = await Container.start(host.engine, {
        image: parent.image,
        user: 'root',
        command: IDLE,
        limits,
        unconfined: { network: 'none', openFiles: 4096 },
      });
      let output = '';
      const keep = (chunk: Buffer): void => void (output = (output + chunk.toString()).slice(-2000));
      const command = ['timeout', String(MOVE_TIMEOUT_MS / 1000), '/bin/sh', '-c', MOVE];
      if ((await container.exec(command, { env: {}, signal }, keep)) !== 0)
        throw new StreamError(
          'environment',
          `The instance's image has no usable git checkout at ${TESTBED}. Use one that is laid out like the official ones.\n${printable(output)}`,
        );
      return await host.layers.save(key, container, null);
    },
    signal,
  );
  return { ...parent, image };
}
