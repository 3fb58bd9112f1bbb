import type { InitParams } from '../../protocol/calls.js';
import { AGENT_ID, CONTAINER } from '../../protocol/container-layout.js';
import { ownershipOf } from '../../protocol/ownership.js';
import { matchPaths } from '../../protocol/path-pattern.js';
import type { BlobSource } from '../../workspace/blob-store.js';
import {
  changedPaths,
  diffTrees,
  parentFolders,
  sameEntryAndTime,
  type Tree,
  visitNear,
} from '../../workspace/tree.js';
import { type ArchiveEntry, contentEntry, fileEntry, folderEntry } from '../archive.js';

export interface WorkspaceSpec {
  tree: Tree;
  source: BlobSource;
  owns: string[];
  scratch: string[];
}

export interface WorkspaceFiles extends Pick<
  InitParams,
  'remove' | 'changed' | 'watched' | 'scratch' | 'unownedSample'
> {
  entries: ArchiveEntry[];
}

/** What turns a layer's workspace into the spec's, with exactly the writable files under the agent's uid. */
export function workspaceFiles(inLayer: Tree, spec: WorkspaceSpec): WorkspaceFiles {
  const ownership = ownershipOf(spec.owns);
  const isScratch = matchPaths(spec.scratch);
  const watched: string[] = [];
  const scratch: string[] = [];
  // A folder's owner may delete anything in it, so a folder with an unowned file stays root's.
  const guardedFolders = new Set<string>();
  let unownedSample: string | undefined;
  let lastGuarded: string | undefined;
  const needsLook = (folder: string): boolean =>
    unownedSample === undefined || ownership.reachesInto(folder) || isScratch.reachesInto(folder);
  visitNear(spec.tree, needsLook, (path, { type }) => {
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
