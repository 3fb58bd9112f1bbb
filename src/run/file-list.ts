// A run's record lists the files that its streams started from, so that `apply` can tell what has changed since.
import { join } from 'node:path';
import type { SnapshotOf } from '../attempt/host.js';
import { readJsonFile, writeJsonFile } from '../core/files.js';
import type { Job } from '../manifest/manifest.js';
import type { FileEntry } from '../protocol/file-entry.js';
import type { ProjectStore } from '../store/project.js';
import { takeSnapshot } from '../workspace/snapshot.js';

const FILE = 'files.json';

interface FileList {
  formatVersion: 1;
  owns: string[];
  /** One for each snapshot: the settings that chose its files, and each file's path and mark. */
  snapshots: { include: string[]; hide: string[]; files: [string, string][] }[];
}

export function saveFileList(runFolder: string, jobs: Job[], snapshotOf: SnapshotOf): void {
  const settings = new Map(jobs.map((job) => [snapshotOf(job), job.sandbox]));
  const list: FileList = {
    formatVersion: 1,
    owns: jobs.flatMap(({ owns }) => owns),
    snapshots: Array.from(settings, ([{ tree }, { include, hide }]) => ({
      include,
      hide,
      files: Array.from(tree, ([path, entry]) => [path, markOf(entry)]),
    })),
  };
  writeJsonFile(join(runFolder, FILE), list);
}

/** The files that were created, edited or deleted since the run started. `undefined` if its record has no list. */
export async function changedSince(store: ProjectStore, runId: string): Promise<string[] | undefined> {
  const list = readJsonFile(join(store.runs, runId, FILE)) as FileList | null | undefined;
  if (list?.formatVersion !== 1 || !Array.isArray(list.snapshots)) return undefined;
  const changed = new Set<string>();
  for (const { include, hide, files } of list.snapshots) {
    const options = { include, hide, owns: list.owns, blobs: store.blobs, cacheDirectory: store.state };
    const { tree } = await takeSnapshot(store.root, options);
    const then = new Map(files);
    for (const [path, entry] of tree) if (then.get(path) !== markOf(entry)) changed.add(path);
    for (const path of then.keys()) if (!tree.has(path)) changed.add(path);
  }
  return [...changed].sort();
}

/** Not the whole hash, since pruning keeps every blob whose hash a record holds. */
function markOf({ type, hash }: FileEntry): string {
  return `${type[0]}${hash.slice(0, 16)}`;
}
