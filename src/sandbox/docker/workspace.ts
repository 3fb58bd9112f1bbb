import { buffer } from 'node:stream/consumers';
import type { InitParams } from '../../protocol/calls.js';
import { AGENT_ID, CONTAINER } from '../../protocol/container-layout.js';
import { ownershipOf } from '../../protocol/ownership.js';
import { matchPaths } from '../../protocol/path-pattern.js';
import { ignoreRulesOf, loginVariablesOf } from '../../workspace/exclusions.js';
import {
  changedPaths,
  diffTrees,
  parentFolders,
  sameEntryAndTime,
  type Tree,
  visitNear,
} from '../../workspace/tree.js';
import {
  type ArchiveEntry,
  contentEntry,
  DEFAULT_MTIME,
  entriesFor,
  fileEntry,
  folderEntry,
} from '../archive.js';
import { namingIgnored } from '../files.js';
import { NON_INTERACTIVE_ENV, type SandboxSpec } from '../provider.js';
import type { RunnerLink } from '../runner-link.js';

const MAX_PLACED = { entries: 500, bytes: 4 * 1024 * 1024 };

type WritableFiles = Pick<SandboxSpec, 'tree' | 'source' | 'owns' | 'scratch'>;

interface WorkspaceFiles extends Pick<
  InitParams,
  'remove' | 'changed' | 'watched' | 'scratch' | 'unownedSample'
> {
  entries: ArchiveEntry[];
}

/** The files to copy into a new container, and the first call to its runner. */
export async function prepareWorkspace(
  spec: SandboxSpec,
): Promise<{ entries: ArchiveEntry[]; init: InitParams }> {
  const { layer, role, owns, network, gateway } = spec;
  // Setup runs as root and can write anywhere, so no file is given to the agent's user, and all are watched for
  // changes.
  const isSetup = role === 'setup';
  const { entries, ...files } = workspaceFiles(
    layer.tree,
    isSetup ? { ...spec, owns: [], scratch: [] } : spec,
  );
  const ignoreRules = await ignoreRulesOf(spec.ignoreRulesFrom ?? spec.tree, spec.source);
  const { NODE_OPTIONS: nodeOptions, ...networkEnv } = network?.env ?? {};
  const user = { HOME: CONTAINER.home, USER: isSetup ? 'root' : role === 'service' ? 'service' : 'agent' };
  return {
    entries: [...entries, ...entriesFor(network?.files ?? [])],
    init: {
      ...files,
      ...(isSetup && { watched: [...spec.tree.keys()] }),
      role,
      env: {
        ...user,
        ...NON_INTERACTIVE_ENV,
        LANG: 'C.UTF-8',
        ...layer.env,
        ...networkEnv,
        ...spec.env,
        ...gateway?.env,
      },
      loginVariables: await loginVariablesOf(spec.tree, spec.source),
      nodeOptions,
      pathPrefix: layer.pathPrefix,
      network: network !== undefined,
      gateway: gateway !== undefined,
      owns,
      ownsIgnored: namingIgnored(owns, ignoreRules),
      ignoreRules,
      git: layer.git ?? {},
    },
  };
}

/** What turns a layer's workspace into the spec's, with exactly the writable files under the agent's uid. */
export function workspaceFiles(inLayer: Tree, spec: WritableFiles): WorkspaceFiles {
  const ownership = ownershipOf(spec.owns);
  const isScratch = matchPaths(spec.scratch);
  const watched: string[] = [];
  const scratch: string[] = [];
  // A folder's owner may delete anything in it, so a folder with an unowned file stays root's.
  const guardedFolders = new Set<string>();
  let unownedSample: string | undefined;
  let lastGuarded: string | undefined;
  const mustVisit = (folder: string): boolean =>
    unownedSample === undefined || ownership.reachesInto(folder) || isScratch.reachesInto(folder);
  visitNear(spec.tree, mustVisit, (path, { type }) => {
    if (ownership.owns(path)) {
      watched.push(path);
      return;
    }
    if (isScratch.matches(path)) scratch.push(path);
    else if (type !== 'symlink') unownedSample ??= path;
    const folder = path.slice(0, path.lastIndexOf('/') + 1);
    if (folder !== lastGuarded) for (const parent of parentFolders(path)) guardedFolders.add(parent);
    lastGuarded = folder;
  });

  const changes = diffTrees(inLayer, spec.tree, sameEntryAndTime);
  const writable = new Set([...watched, ...scratch]);
  const files = new Set([...changes.filter(({ after }) => after).map(({ path }) => path), ...writable]);
  const keptFolders = new Set([...guardedFolders, ...watched.flatMap(parentFolders)]);
  // A file that a folder replaces, or the reverse, is removed by the engine as it unpacks.
  const stale = changes
    .filter(
      ({ path, after }) =>
        !after && !keptFolders.has(path) && !parentFolders(path).some((parent) => files.has(parent)),
    )
    .map(({ path }) => path);
  const folders = [...new Set([...files, ...stale].flatMap(parentFolders))].sort();
  const emptied = folders.filter((folder) => !keptFolders.has(folder));
  const isAgents = (folder: string): boolean =>
    !keptFolders.has(folder) || (!guardedFolders.has(folder) && ownership.ownsFolder(folder));

  const at = (path: string): string => `${CONTAINER.workspace}/${path}`;
  const entries = [
    ...folders.map((folder) => folderEntry(at(folder), isAgents(folder) ? 'agent' : 'shared')),
    ...stale.map((path) => contentEntry(at(path), '', 0o644, AGENT_ID)),
    ...Array.from(files, (path) =>
      fileEntry(at(path), spec.tree.get(path)!, spec.source, writable.has(path) ? AGENT_ID : 0),
    ),
  ];
  return {
    entries,
    changed: changedPaths(changes),
    remove: { files: stale, folders: emptied },
    watched,
    scratch,
    unownedSample,
  };
}

/**
 * Has verify's runner write a few small files, and says whether it could. The engine starts a large program for
 * each archive that it unpacks, which takes a sixth of a sandbox's start.
 */
export async function copyThroughRunner(link: RunnerLink, entries: ArchiveEntry[]): Promise<boolean> {
  const bytes = entries.reduce((sum, { size = 0 }) => sum + size, 0);
  if (
    entries.length > MAX_PLACED.entries ||
    bytes > MAX_PLACED.bytes ||
    entries.some(({ type }) => type === 'symlink')
  )
    return false;
  const opened = entries.map(({ content }) => content?.() ?? Buffer.alloc(0));
  const contents = await Promise.all(
    opened.map((content) => (Buffer.isBuffer(content) ? content : buffer(content))),
  );
  const placed = entries.map(({ path, type, mode, uid, mtime = DEFAULT_MTIME }, index) => ({
    path,
    isFolder: type === 'directory',
    mode,
    uid,
    mtime,
    size: contents[index]!.length,
  }));
  return (await link.call('place', placed, Buffer.concat(contents))).result;
}
