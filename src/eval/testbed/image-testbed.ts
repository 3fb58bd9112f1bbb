import { StreamError } from '../../errors.js';
import { digestOf } from '../../json-file.js';
import type { FileEntry } from '../../protocol/file-entry.js';
import { ignoredBy } from '../../protocol/ignore-rules.js';
import type { Image } from '../../sandbox/images/image.js';
import { ensureRuntime } from '../../sandbox/images/runtime-volume.js';
import type { Layer } from '../../sandbox/layers/layer.js';
import { toolingLayer } from '../../sandbox/layers/tooling-layer.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import type { AttemptContext } from '../../supervisor/executor.js';
import { openSandbox, type Workspace } from '../../supervisor/local/open-sandbox.js';
import type { Services } from '../../supervisor/local/services.js';
import { lazy } from '../../supervisor/memoize.js';
import { printable } from '../../terminal-text.js';
import type { BlobStore } from '../../workspace/blob-store.js';
import { ignoreRulesOf } from '../../workspace/ignore-rules.js';
import { applyChanges, diffTrees, filterTree, type Tree } from '../../workspace/tree.js';
import { GRADING_LIMITS } from './grading-container.js';
import { movedLayer, TRACKED_LIST } from './moved-layer.js';
import type { Task } from './task.js';
import { confined, type Testbed, testbedStream } from './testbed.js';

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
