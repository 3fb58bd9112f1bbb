import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { execa } from 'execa';
import { extract } from 'tar-stream';
import { afterEach, expect, test, vi } from 'vitest';
import { progressLine } from '../../../src/cli/event-lines.js';
import { StreamError } from '../../../src/core/errors.js';
import { attemptEventSchema } from '../../../src/core/event-schema.js';
import { filterPaced } from '../../../src/core/pacing.js';
import { ApiClient } from '../../../src/remote/api-client.js';
import { packBlobs } from '../../../src/remote/blob-tar.js';
import { DEFAULT_CLOUD_CONFIG } from '../../../src/remote/job-client.js';
import { TransferProgress } from '../../../src/remote/transfer-progress.js';
import { downloadSnapshot, uploadBlobs, uploadSnapshot } from '../../../src/remote/transfer.js';
import { BlobVault } from '../../../src/server/blob-vault.js';
import { hashOf } from '../../../src/workspace/blob-store.js';
import { tempProject } from '../../support/temp-project.js';
import { KEY, scriptedServer, testServer } from '../server/test-server.js';

const apiOf = ({ url }) => new ApiClient(url, KEY, { ...DEFAULT_CLOUD_CONFIG, retryBaseDelayMs: 1 });

function projectOf(sizes) {
  const contents = new Map(sizes.map((size) => randomBytes(size)).map((bytes) => [hashOf(bytes), bytes]));
  const blobs = Array.from(contents, ([hash, { length: size }]) => ({ type: 'file', hash, size }));
  const tree = new Map(blobs.map((entry, index) => [`src/${index}`, entry]));
  return { contents, blobs, tree, source: { open: ({ hash }) => contents.get(hash) } };
}

function listener() {
  const events = [];
  return {
    events,
    emit: (event) => events.push(attemptEventSchema.parse(event)),
    percents: () => events.flatMap(({ transfer }) => transfer?.percent ?? []),
  };
}

afterEach(() => vi.useRealTimers());

test('a large snapshot reaches a worker in a few packs, with progress, and only once', async () => {
  await using server = await testServer();
  using cache = tempProject();
  const api = apiOf(server);
  const { contents, tree, source } = projectOf([0, 65_536, 65_537, ...Array(6000).fill(200)]);
  const [up, down, again] = [listener(), listener(), listener()];

  const { digest, sent } = await uploadSnapshot(api, tree, source, up);
  const store = new BlobVault(cache.root).of('ab');
  const fetched = await downloadSnapshot(api, digest, store, down);

  expect(sent).toBe(6003);
  expect([...fetched]).toEqual([...tree].sort(([a], [b]) => (a < b ? -1 : 1)));
  expect([...contents].every(([hash, bytes]) => store.read(hash).equals(bytes))).toBe(true);
  // The list, two batches and the large file. The server also has the snapshot's index.
  expect(readdirSync(cache.path('ab'))).toHaveLength(4);
  expect(readdirSync(server.home.path('blobs'), { recursive: true })).toHaveLength(1 + 5);
  for (const percents of [up.percents(), down.percents()]) {
    expect(percents).toEqual([...new Set(percents)].sort((a, b) => a - b));
    expect(new Set(percents.map((percent) => Math.floor(percent / 10))).size).toBe(11);
  }
  expect(down.events[0].transfer).toEqual({
    direction: 'download',
    files: 6003,
    bytes: 1_331_073,
    percent: 0,
  });
  expect(progressLine({ ...up.events.at(-1), streamId: 'api', attemptId: 'api' })).toBe(
    '[api] Sending 6003 files (1.3 MB): 100%',
  );

  expect(await uploadSnapshot(api, tree, source, again)).toEqual({ digest, sent: 0 });
  await downloadSnapshot(api, digest, store, again);
  expect(again.events.map(({ message }) => message)).toEqual([
    'Asking the server which of 6003 files it has',
  ]);
});

test('an upload that is refused never reaches 100%, and sends no further batch', async () => {
  using server = await scriptedServer(({ route, body }) =>
    route.endsWith('/missing') ? [200, { missing: JSON.parse(body).hashes }] : [413, { message: 'Full.' }],
  );
  const { blobs, source } = projectOf(Array(10_001).fill(16));
  const progress = listener();
  await expect(uploadBlobs(apiOf(server), blobs, source, progress)).rejects.toThrow('Full.');
  expect(server.requests.filter(({ route }) => route.endsWith('/blobs'))).toHaveLength(2);
  expect(Math.max(...progress.percents())).toBeLessThan(100);
});

test('a file that changes during the upload fails it by its own error, and the next sends only the rest', async () => {
  await using server = await testServer();
  const { blobs, source } = projectOf(Array(5001).fill(16));
  const changed = new StreamError('conflict', 'It changed.');
  function open(entry) {
    if (entry.hash === blobs.at(-1).hash) throw changed;
    return source.open(entry);
  }
  await expect(uploadBlobs(apiOf(server), blobs, { open })).rejects.toBe(changed);
  expect(await uploadBlobs(apiOf(server), blobs, source)).toBe(1);
});

test('a small transfer is silent unless the line is slow, and a repeated request does not count twice', async () => {
  const { blobs } = projectOf([9 * 512]);
  const { emit, percents } = listener();
  const progress = new TransferProgress('upload', blobs, emit);
  async function* blocks(delaysMs) {
    for (const ms of delaysMs) {
      vi.setSystemTime(Date.now() + ms);
      yield Buffer.alloc(512);
    }
  }
  await buffer(progress.count(blobs, blocks([0, 0, 6000, 0])));
  await buffer(progress.count(blobs, blocks([6000, 0, 0, 0])));
  expect(percents()).toEqual([30, 40]);
});

test('an upload over the quota keeps the files that fit, and counts only those', async () => {
  await using server = await testServer({ storage: 3 * 4096 });
  const { blobs, source } = projectOf([10, 10, 2 * 4096, 20]);
  const send = async (some) => (await server.call('/blobs', await buffer(packBlobs(some, source)))).status;
  expect([await send(blobs.slice(0, 3)), await send(blobs.slice(3))]).toEqual([413, 200]);
  const { body } = await server.call('/blobs/missing', { hashes: blobs.map(({ hash }) => hash) });
  expect(body.missing).toEqual([blobs[2].hash]);
});

test("the system's tar reads what is packed", async () => {
  using folder = tempProject();
  const { blobs, contents } = projectOf([0, 1, 511, 512, 513, 200_000, 7]);
  const inHalves = (bytes) => Readable.from([bytes.subarray(0, 100), bytes.subarray(100)]);
  const open = ({ hash, size }) => (size > 512 ? inHalves(contents.get(hash)) : contents.get(hash));
  await execa('tar', ['-xf', '-'], { cwd: folder.root, input: await buffer(packBlobs(blobs, { open })) });
  expect(readdirSync(folder.root).sort()).toEqual([...contents.keys()].sort());
  for (const [hash, bytes] of contents) expect(readFileSync(folder.path(hash)).equals(bytes)).toBe(true);
});

test.for([8 ** 11 - 1, 8 ** 11, 2 ** 40 + 1])('a file of %i bytes has its size in the tar', async (size) => {
  const hash = hashOf(Buffer.from('large'));
  const tar = packBlobs([{ hash, size }], { open: () => Readable.from([Buffer.alloc(65_536)]) });
  const reader = extract();
  const entry = once(reader, 'entry');
  for await (const chunk of tar.take(1)) reader.write(chunk);
  expect((await entry)[0]).toMatchObject({ name: hash, size, type: 'file' });
});

test.for([4, 6])('five bytes are not packed as %i', async (size) => {
  const tar = packBlobs([{ hash: hashOf(Buffer.from('hello')), size }], { open: () => Buffer.from('hello') });
  await expect(buffer(tar)).rejects.toThrow('another size');
});

test('a paced loop lets other work run before it ends', async () => {
  let hasOtherRun = false;
  setImmediate(() => (hasOtherRun = true));
  function* untilOtherHasRun() {
    for (let round = 0; !hasOtherRun && round < 1e7; round++) yield round;
  }
  await filterPaced(untilOtherHasRun(), () => false);
  expect(hasOtherRun).toBe(true);
});
