import { Readable } from 'node:stream';
import * as z from 'zod';
import { StreamError } from '../../core/errors.js';
import { fullDiskBehind } from '../../core/full-disk.js';
import { messageOf } from '../../protocol/error-details.js';
import {
  hashListSchema,
  missingSchema,
  packBlobs,
  readTree,
  snapshotIndexSchema,
  snapshotStateSchema,
  unpackBlobs,
} from '../../remote/transfer.js';
import { hashSchema } from '../../remote/wire-attempt.js';
import { SMALL_FILE_BYTES } from '../../workspace/blob-store.js';
import { requireRoom } from '../disk-space.js';
import { type App, HttpError } from '../http.js';
import { SMALL_BODY_BYTES } from '../spool.js';
import type { ServerState } from '../state.js';

/** Far more than real headers take. The tar reader would keep up to 4 MB of them in memory. */
const MAX_BYTES_BETWEEN_FILES = 512 * 1024;
const config = { access: 'files' } as const;

/** The routes by which clients and workers upload and download file contents and snapshots. */
export function fileRoutes(app: App, state: ServerState): void {
  const { vault, policy, dataDirectory } = state;
  app.addContentTypeParser('application/x-tar', (_request, stream, done) => done(null, stream));

  app.post(
    '/api/v1/blobs/missing',
    {
      config,
      schema: {
        summary: 'Which of these contents the server lacks.',
        body: hashListSchema,
        response: { 200: missingSchema },
      },
    },
    ({ caller, body }) => ({ missing: body.hashes.filter((hash) => !vault.of(caller.tenant).touch(hash)) }),
  );

  app.post(
    '/api/v1/blobs',
    {
      config,
      schema: { summary: 'Upload contents: an application/x-tar whose entries are named by SHA-256.' },
    },
    async ({ caller, body, headers }) => {
      if (headers['content-type'] !== 'application/x-tar')
        throw new HttpError(415, 'Send an application/x-tar.');
      // The last of the room is kept for the jobs that run.
      if (!caller.job) requireRoom(dataDirectory);
      return { stored: await storeTar(body as Readable, caller.tenant, state) };
    },
  );

  app.post(
    '/api/v1/blobs/fetch',
    { config, schema: { summary: 'Download contents, as such a tar.', body: hashListSchema } },
    ({ caller, body }, reply) => {
      const blobs = vault.of(caller.tenant);
      if (!body.hashes.every((hash) => blobs.touch(hash)))
        throw new HttpError(404, 'A file is not on this server. It may have expired.');
      const wanted = body.hashes.map((hash) => ({ hash, size: blobs.sizeOf(hash)! }));
      // Chunks are small here, since several wait in memory for as long as the client does not read.
      const tar = packBlobs(wanted, { open: (entry) => blobs.open(entry, SMALL_BODY_BYTES) });
      return reply.type('application/x-tar').send(tar);
    },
  );

  app.post(
    '/api/v1/snapshots',
    {
      schema: {
        summary: 'Name a snapshot by the parts of its file list, and learn what is missing of it.',
        body: snapshotIndexSchema,
        response: { 200: snapshotStateSchema },
      },
    },
    async ({ caller, body }) => {
      const blobs = vault.of(caller.tenant);
      const lacking = (entries: { hash: string }[]): string[] =>
        [...new Set(entries.map(({ hash }) => hash))].filter((hash) => !blobs.touch(hash));
      const index = Buffer.from(JSON.stringify(body));
      if (!vault.reserve(caller.tenant, index.length, policy.storage))
        throw new HttpError(413, 'This key\'s storage is full (policy key "storage").');
      const { hash: digest } = await vault.receive(caller.tenant, (incoming) => incoming.add(index));
      if (lacking(body.parts).length > 0) return { digest, missing: lacking(body.parts) };
      const tree = await readTree(body, blobs).catch((error: unknown) =>
        Promise.reject(new HttpError(400, messageOf(error))),
      );
      return { digest, missing: lacking([...tree.values()]) };
    },
  );

  app.get(
    '/api/v1/snapshots/:digest',
    { config, schema: { summary: 'The parts of a snapshot.', params: z.object({ digest: hashSchema }) } },
    async ({ caller, params }, reply) => {
      const blobs = vault.of(caller.tenant);
      if ((blobs.sizeOf(params.digest) ?? Infinity) > SMALL_FILE_BYTES)
        throw new HttpError(404, 'There is no such snapshot. It may have expired.');
      return reply.type('application/json').send(blobs.read(params.digest));
    },
  );
}

/** Stores an upload's files within the key's quota, and returns how many there were. */
async function storeTar(tar: Readable, tenant: string, { vault, policy }: ServerState): Promise<number> {
  let stored = 0;
  let last: { hash: string; size: number } | undefined;
  let bytesUntilNextFile = MAX_BYTES_BETWEEN_FILES;
  async function* withShortHeaders(): AsyncGenerator<Buffer> {
    for await (const chunk of tar as AsyncIterable<Buffer>) {
      if (bytesUntilNextFile < 0) throw new Error('its headers or its padding are too long.');
      bytesUntilNextFile -= chunk.length;
      yield chunk;
    }
  }
  function admit(blob: { hash: string; size: number }): void {
    if (!vault.reserve(tenant, blob.size, policy.storage))
      throw new HttpError(
        413,
        `This key's files would take over ${policy.storage} bytes (policy key "storage").`,
      );
    last = blob;
    bytesUntilNextFile = blob.size + MAX_BYTES_BETWEEN_FILES;
    stored++;
  }
  await vault.receive(tenant, (incoming) =>
    unpackBlobs(Readable.from(withShortHeaders(), { objectMode: false }), incoming, admit).catch(
      (error: unknown) => {
        // A file that was cut off takes no room. One with the wrong content is kept under its real hash, and does.
        if (last && !(error instanceof StreamError) && !incoming.touch(last.hash))
          vault.release(tenant, last.size);
        throw error instanceof HttpError || fullDiskBehind(error)
          ? error
          : new HttpError(400, `The upload is refused: ${messageOf(error)}`);
      },
    ),
  );
  return stored;
}
