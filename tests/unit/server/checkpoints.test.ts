import { appendFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { ApiClient } from '../../../src/remote/api-client.js';
import { DEFAULT_CLOUD_CONFIG } from '../../../src/remote/job-client.js';
import { JobStore } from '../../../src/server/job-store.js';
import { JobReporter } from '../../../src/server/worker/reporter.js';
import { BlobStore, hashOf } from '../../../src/workspace/blob-store.js';
import { checkpointsOf } from '../../support/long-conversation.js';
import { tempProject } from '../../support/temp-project.js';
import { scriptedServer, testServer } from './test-server.js';

const TALK = [...checkpointsOf(4)].map((checkpoint) => ({ ...checkpoint, artifact: [] }));

function reporterTo(url, token, blobs) {
  const api = new ApiClient(url, token, DEFAULT_CLOUD_CONFIG);
  return new JobReporter(api, 1, blobs, new AbortController().signal);
}

async function claimedJob(server, blobs) {
  const id = await server.submit();
  await server.claim(id);
  const reporter = reporterTo(server.url, server.tokens.get(id), blobs);
  const saved = async (job = id) => (await server.call(`/job/${job}/checkpoint`)).body.checkpoint;
  const file = `jobs/${id}/checkpoint.json`;
  return { id, reporter, saved, file, [Symbol.dispose]: () => reporter[Symbol.dispose]() };
}

test('what a worker sends, and what the server stores, grow linearly with the turns', async () => {
  async function bytesFor(turns) {
    await using server = await testServer();
    const sockets = [];
    server.app.server.on('connection', (socket) => sockets.push(socket));
    using cache = tempProject();
    using job = await claimedJob(server, new BlobStore(cache.root));
    const store = (content) => {
      const hash = hashOf(Buffer.from(content));
      cache.write(hash, content);
      return { size: content.length, hash };
    };
    const checkpoints = [...checkpointsOf(turns, store)];
    for (const checkpoint of checkpoints) await job.reporter.checkpoint(checkpoint);

    const sent = sockets.reduce((sum, socket) => sum + socket.bytesRead + socket.bytesWritten, 0);
    expect(await job.saved()).toEqual(checkpoints.at(-1));
    expect(await job.saved(await server.submit({ resumeFrom: job.id }))).toEqual(checkpoints.at(-1));
    const blobs = server.vault.of(server.jobs.get(job.id).tenant);
    expect(checkpoints.at(-1).artifact.filter(({ after }) => !blobs.has(after.hash))).toEqual([]);
    // A line for each checkpoint shows that the file was never rewritten.
    const file = server.home.read(job.file);
    expect(file.trim().split('\n')).toHaveLength(checkpoints.length);
    return { sent, stored: file.length };
  }
  const [half, whole] = [await bytesFor(30), await bytesFor(60)];
  expect(whole.sent / half.sent).toBeLessThan(2.15);
  expect(whole.stored / half.stored).toBeLessThan(2.15);
});

test('a torn append leaves the checkpoint before it, and the worker then sends a whole one', async () => {
  await using server = await testServer();
  using job = await claimedJob(server);
  for (const checkpoint of TALK.slice(0, 3)) await job.reporter.checkpoint(checkpoint);
  appendFileSync(server.home.path(job.file), '{"fields":[["mess');
  expect(await job.saved()).toEqual(TALK[2]);

  for (const checkpoint of TALK.slice(3)) {
    job.reporter.emit({ type: 'notice', level: 'info', message: 'once' });
    await job.reporter.checkpoint(checkpoint);
    expect(await job.saved()).toEqual(checkpoint);
  }
  expect((await server.call(`/job/${job.id}/logs`)).body.events).toHaveLength(TALK.length - 3);
});

test('a delta counts once, and only on the checkpoint that it was made from', async () => {
  await using server = await testServer();
  using job = await claimedJob(server);
  const added = { role: 'user', text: 'More.' };
  const delta = { fields: [['messages', { items: [[0, 1], { add: added }] }]] };
  const send = async (batch, since) =>
    (await server.report(job.id, { batch, checkpointDelta: { since, delta } })).body.checkpointBatch;

  expect((await server.report(job.id, { checkpoint: { messages: 1 } })).status).toBe(400);
  await server.report(job.id, { checkpoint: TALK[0] });
  expect([await send(2, 1), await send(2, 1), await send(4, 3)]).toEqual([2, 2, 2]);
  expect(server.home.read(job.file).trim().split('\n')).toHaveLength(2);

  const restarted = new JobStore(server.home.path('jobs'));
  const stored = restarted.checkpointOf(restarted.get(job.id));
  stored.take({ claim: 1, batch: 3, checkpointDelta: { since: 2, delta } });
  expect(stored.batchOf(1)).toBeUndefined();
  expect(stored.read().checkpoint.messages).toEqual([...TALK[0].messages, added]);
});

test('an older server gets every checkpoint whole', async () => {
  using server = await scriptedServer(() => [200]);
  using reporter = reporterTo(server.url, 'token');
  for (const checkpoint of TALK) await reporter.checkpoint(checkpoint);
  expect(server.requests.flatMap(({ body }) => JSON.parse(body).checkpoint ?? [])).toEqual(TALK);
});
