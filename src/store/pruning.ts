import { createReadStream, lstatSync, readdirSync, rmSync } from 'node:fs';
import { basename, join, relative } from 'node:path';
import { type PruneOptions, type Removal, STALE_PARTIAL_MS } from '../core/pruning.js';
import { isHash } from '../workspace/blob-store.js';
import { RUN_ID, runIds } from './past-runs.js';
import type { ProjectStore } from './project.js';

/** A blob's hash or a run's id. */
const REFERENCE = /[0-9a-f]{64}|\d{8}-\d{9}-[0-9a-f]{4}/g;
const LONGEST_REFERENCE = 64;

interface StoredFile {
  path: string;
  bytes: number;
  modifiedAt: number;
}

/**
 * Removes old run records, the blobs that nothing names, and half-written files. The caller holds the project's lock.
 * References are found by their shape, so a new kind of state file needs no change here.
 */
export async function pruneProject(store: ProjectStore, options: PruneOptions): Promise<Removal[]> {
  const { bound, graceMs, dryRun } = options;
  const now = Date.now();
  const isRecent = (time: number): boolean => graceMs > 0 && now - time < graceMs;
  const removals: Removal[] = [];
  const remove = (kind: Removal['kind'], path: string, bytes: number): void => {
    if (!dryRun) rmSync(path, { recursive: true, force: true });
    removals.push({ kind, name: kind === 'file' ? relative(store.root, path) : basename(path), bytes });
  };
  const removeIfStale = ({ path, bytes, modifiedAt }: StoredFile): void => {
    if (now - modifiedAt > STALE_PARTIAL_MS) remove('file', path, bytes);
  };
  const referenced = new Set<string>();
  const keep = async (files: StoredFile[]): Promise<void> => {
    for (const file of files) {
      if (file.path.endsWith('.partial')) removeIfStale(file);
      else await addReferences(file.path, referenced);
    }
  };

  const blobFolder = join(store.state, 'blobs');
  await keep(filesBelow(store.state, blobFolder));
  const namedByState = new Set(referenced);

  let newerBytes = 0;
  for (const [newerRuns, runId] of runIds(store)
    .filter((id) => RUN_ID.test(id))
    .entries()) {
    const folder = join(store.runs, runId);
    const files = filesBelow(folder);
    const bytes = files.reduce((sum, file) => sum + file.bytes, 0);
    const endedAt = files.reduce((latest, file) => Math.max(latest, file.modifiedAt), 0);
    newerBytes += bytes;
    const fits = newerRuns < bound.count && newerBytes <= bound.bytes && now - endedAt < bound.ageMs;
    if (fits || isRecent(endedAt) || namedByState.has(runId))
      await keep(files.filter(({ path }) => /\.(jsonl?|partial)$/.test(path)));
    else remove('run', folder, bytes);
  }

  for (const file of filesBelow(blobFolder)) {
    const name = basename(file.path);
    if (name.startsWith('partial-')) removeIfStale(file);
    else if (isHash(name) && !referenced.has(name) && !isRecent(file.modifiedAt))
      remove('blob', file.path, file.bytes);
  }
  return removals;
}

/** Follows no link, since a repository can ship one. */
function filesBelow(path: string, skipped?: string): StoredFile[] {
  const stats = path === skipped ? undefined : lstatSync(path, { throwIfNoEntry: false });
  if (stats?.isDirectory()) return readdirSync(path).flatMap((name) => filesBelow(join(path, name), skipped));
  return stats?.isFile() ? [{ path, bytes: stats.size, modifiedAt: stats.mtimeMs }] : [];
}

async function addReferences(file: string, references: Set<string>): Promise<void> {
  let tail = '';
  for await (const chunk of createReadStream(file, 'latin1')) {
    const text = tail + (chunk as string);
    // The match is copied, because a slice of a string would keep the whole chunk in memory.
    for (const [match] of text.matchAll(REFERENCE)) references.add(Buffer.from(match).toString());
    tail = text.slice(-LONGEST_REFERENCE);
  }
}
