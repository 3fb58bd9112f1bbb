/**
 * Moves files between a client, the server and a worker. Contents travel in tars whose entries are named by hash,
 * so that many small files take one request. A snapshot's file list travels in parts that are blobs themselves,
 * so that an edit resends only one part.
 */
import type { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setImmediate } from 'node:timers/promises';
import { extract } from 'tar-stream';
import * as z from 'zod';
import { StreamError } from '../core/errors.js';
import { remember } from '../core/memoize.js';
import type { Artifact, FileEntry } from '../protocol/file-entry.js';
import { jsonExcess } from '../protocol/json-structure.js';
import { archiveOf, fileEntry } from '../sandbox/archive.js';
import { type Blob, type BlobSource, type BlobStore, hashOf } from '../workspace/blob-store.js';
import { parentFolders, type Tree } from '../workspace/tree.js';
import type { ApiClient } from './api-client.js';
import { fileEntrySchema, hashSchema, pathSchema } from './wire-attempt.js';

const BATCH_FILES = 5000;
const BATCH_BYTES = 32 * 1024 * 1024;
const MAX_LIST_BYTES = 128 * 1024 * 1024;
const MAX_PART_VALUES = 2_000_000;

export const hashListSchema = z.object({ hashes: z.array(hashSchema).max(BATCH_FILES) });
export const missingSchema = z.object({ missing: z.array(hashSchema) });

export const snapshotIndexSchema = z.object({
  formatVersion: z.literal(1),
  parts: z.array(z.object({ hash: hashSchema, size: z.int().nonnegative() })).max(256),
});
type SnapshotIndex = z.output<typeof snapshotIndexSchema>;

const partSchema = z.array(z.tuple([pathSchema, fileEntrySchema]));

export const snapshotStateSchema = z.object({
  digest: hashSchema,
  missing: z.array(hashSchema).describe('Upload these, and ask again.'),
});

export function newContent(changes: Artifact | undefined): FileEntry[] {
  return changes?.flatMap(({ after }) => after ?? []) ?? [];
}

export function packBlobs(blobs: Blob[], source: BlobSource): Readable {
  return archiveOf(blobs.map(({ hash, size }) => fileEntry(hash, { type: 'file', hash, size }, source)));
}

/** `admit` throws to refuse an entry. Content is stored under its real hash, whatever the entry is called. */
export async function unpackBlobs(
  tar: Readable,
  blobs: BlobStore,
  admit: (blob: Blob) => void,
): Promise<void> {
  const entries = extract();
  const store = async (): Promise<void> => {
    for await (const entry of entries) {
      const { name: hash, size = 0 } = entry.header;
      admit({ hash, size });
      const stored = await blobs.add(entry as AsyncIterable<Buffer>);
      if (stored.hash !== hash)
        throw new StreamError('artifact', 'A file arrived with other content than its hash promised.');
    }
  };
  const storing = store();
  // If storing fails, the pipeline fails too. The error from storing is the real cause, so it is the one reported.
  await Promise.all([
    storing,
    pipeline(tar, entries).catch((error: unknown) => storing.then(() => Promise.reject(error))),
  ]);
}

/** Sends those of the blobs that the server lacks. Returns how many that was. */
export async function uploadBlobs(
  api: ApiClient,
  blobs: Blob[],
  source: BlobSource,
  signal?: AbortSignal,
): Promise<number> {
  let sent = 0;
  for (const batch of batchesOf(blobs)) {
    const json = { hashes: batch.map(({ hash }) => hash) };
    const answer = await api.json(missingSchema, 'POST', '/blobs/missing', { json, signal });
    const missing = new Set(answer.missing);
    const wanted = batch.filter(({ hash }) => missing.has(hash));
    if (wanted.length > 0)
      await api.json(z.unknown(), 'POST', '/blobs', { tar: () => packBlobs(wanted, source), signal });
    sent += wanted.length;
  }
  return sent;
}

/** Fetches those of the blobs that the store lacks or holds damaged, and accepts nothing else. */
export async function downloadBlobs(
  api: ApiClient,
  blobs: Blob[],
  store: BlobStore,
  signal?: AbortSignal,
): Promise<void> {
  for (const batch of batchesOf(blobs.filter(({ hash }) => !(store.touch(hash) && store.has(hash))))) {
    await api.request(
      'POST',
      '/blobs/fetch',
      { json: { hashes: batch.map(({ hash }) => hash) }, signal },
      (tar) => {
        const sizes = new Map(batch.map(({ hash, size }) => [hash, size]));
        return unpackBlobs(tar, store, ({ hash, size }) => {
          if (sizes.get(hash) !== size || !sizes.delete(hash))
            throw new StreamError('artifact', 'The server sent a file that was not asked for.');
        });
      },
    );
  }
  // An entry's size decides whether its file is read into memory, so blobs that were here already are checked too.
  if (blobs.some(({ hash, size }) => store.sizeOf(hash) !== size))
    throw new StreamError('artifact', 'A file is missing, or has another size than its entry says.');
}

function* batchesOf(blobs: Blob[]): Generator<Blob[]> {
  let batch: Blob[] = [];
  let bytes = 0;
  for (const blob of new Map(blobs.map((entry) => [entry.hash, entry])).values()) {
    if (batch.length === BATCH_FILES || (batch.length > 0 && bytes + blob.size > BATCH_BYTES)) {
      yield batch;
      [batch, bytes] = [[], 0];
    }
    batch.push(blob);
    bytes += blob.size;
  }
  if (batch.length > 0) yield batch;
}

/** Returns the snapshot's digest, and how many files had to be sent. */
export async function uploadSnapshot(
  api: ApiClient,
  tree: Tree,
  source: BlobSource,
  signal?: AbortSignal,
): Promise<{ digest: string; sent: number }> {
  const groups = new Map<string, [string, FileEntry][]>();
  for (const path of [...tree.keys()].sort())
    remember(groups, hashOf(Buffer.from(path)).slice(0, 2), () => []).push([path, tree.get(path)!]);
  const lists = new Map(
    [...groups.values()]
      .map((group) => Buffer.from(JSON.stringify(group)))
      .map((list) => [hashOf(list), list]),
  );
  const parts = Array.from(lists, ([hash, list]) => ({ hash, size: list.length }));
  await uploadBlobs(api, parts, { open: ({ hash }) => lists.get(hash)! }, signal);

  const { digest, missing } = await api.json(snapshotStateSchema, 'POST', '/snapshots', {
    json: { formatVersion: 1, parts },
    signal,
  });
  const wanted = new Set(missing);
  const files = [...tree.values()].filter(({ hash }) => wanted.has(hash));
  return { digest, sent: await uploadBlobs(api, files, source, signal) };
}

export async function downloadSnapshot(
  api: ApiClient,
  digest: string,
  store: BlobStore,
  signal?: AbortSignal,
): Promise<Tree> {
  const index = await api.json(snapshotIndexSchema, 'GET', `/snapshots/${digest}`, { signal });
  await downloadBlobs(api, index.parts, store, signal);
  const tree = await readTree(index, store);
  // Hashing every cached file would slow each job, so only sizes are compared. Reading a file checks its content.
  const lacking = [...tree.values()].filter(
    ({ hash, size }) => !store.touch(hash) || store.sizeOf(hash) !== size,
  );
  await downloadBlobs(api, lacking, store, signal);
  return tree;
}

export async function readTree({ parts }: SnapshotIndex, store: BlobStore): Promise<Tree> {
  const refuse = (reason: string): StreamError =>
    new StreamError('artifact', `The snapshot is refused: ${reason}.`);
  if (parts.reduce((sum, { hash }) => sum + (store.sizeOf(hash) ?? 0), 0) > MAX_LIST_BYTES)
    throw refuse('it lists too many files');
  const entries: [string, FileEntry][][] = [];
  for (const { hash } of parts) {
    // A large list must not hold up a server's other requests.
    await setImmediate();
    const list = parseJson(store.read(hash));
    if (!partSchema.validate(list)) throw refuse('a part is not a list of files inside the project');
    entries.push(partSchema.parse(list));
  }
  const tree = new Map(entries.flat().sort(([a], [b]) => (a < b ? -1 : 1)));
  for (const path of tree.keys())
    if (parentFolders(path).some((folder) => tree.has(folder)))
      throw refuse('a path is both a file and a folder');
  return tree;
}

function parseJson(bytes: Buffer): unknown {
  try {
    const text = bytes.toString();
    return jsonExcess(text, MAX_PART_VALUES) ? undefined : JSON.parse(text);
  } catch {
    return undefined;
  }
}
