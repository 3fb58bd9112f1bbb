import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, test, vi } from 'vitest';
import { hashOf } from '../../../src/workspace/blob-store.js';
import { SERVER_KEY, startServe } from '../../support/server.js';
import { KEY, PROMPT, tarOf, testServer } from './test-server.js';

const MIB = 1024 * 1024;
const eventually = (check) => vi.waitFor(check, { timeout: 60_000, interval: 100 });

function head(route, { key = KEY, length = 0, type = 'application/json' } = {}) {
  const body = length ? `content-type: ${type}\r\ncontent-length: ${length}\r\n` : '';
  return `${route} HTTP/1.1\r\nhost: test\r\nauthorization: Bearer ${key}\r\n${body}\r\n`;
}

/** A client that sends `parts`, and then neither sends nor reads. */
async function stall({ url }, ...parts) {
  const socket = connect(Number(new URL(url).port), '127.0.0.1').on('error', () => {});
  await once(socket, 'connect');
  for (const part of parts) await new Promise((resolve) => socket.write(part, resolve));
  return socket;
}

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc');
function liveBytes() {
  // The first collection only marks the buffers that the second frees.
  collectGarbage();
  collectGarbage();
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

test.for([
  ['/execute', 'application/json'],
  ['/execute', 'text/plain'],
  ['/worker/report', 'application/json'],
])('stalled uploads to %s as %s wait outside the memory, and can still be finished', async ([path, type]) => {
  await using server = await testServer();
  const id = await server.submit();
  await server.claim(id);
  const [key, json] =
    path === '/execute' ? [KEY, PROMPT] : [server.tokens.get(id), { claim: 1, batch: 1, events: [] }];
  const [start, end] = [
    Buffer.from(
      JSON.stringify(json)
        .slice(0, -1)
        .padEnd(8 * MIB),
    ),
    '}',
  ];
  const before = liveBytes();

  const request = head(`POST /api/v1${path}`, { key, type, length: start.length + 1 });
  const accepted = [];
  server.app.server.on('connection', (socket) => accepted.push(socket));
  const clients = await Promise.all(Array.from({ length: 10 }, () => stall(server, request, start)));
  await eventually(() =>
    expect(accepted.filter(({ bytesRead }) => bytesRead > start.length)).toHaveLength(10),
  );
  expect(liveBytes() - before).toBeLessThan(20 * MIB);

  clients[9].write(end);
  expect(String(await once(clients[9], 'data'))).toContain(type === 'text/plain' ? ' 400 ' : ' 200 ');
});

test.for(['job', 'events', 'files'])('stalled downloads of %s wait outside the memory', async (kind) => {
  await using server = await testServer();
  const id = await server.submit();
  await server.claim(id);
  const content = randomBytes(12 * MIB);
  const output = content.toString('hex', 0, 6 * MIB);
  const hashes = JSON.stringify({ hashes: [hashOf(content)] });
  const events = Array.from({ length: 2000 }, () => ({ type: 'text_delta', text: 'x'.repeat(10_000) }));
  if (kind === 'files') await server.call('/blobs', await tarOf(content));
  else await server.report(id, kind === 'job' ? { result: { output } } : { events });
  const request = {
    job: head(`GET /api/v1/job/${id}`),
    events: head(`GET /api/v1/job/${id}/events`),
    files: head('POST /api/v1/blobs/fetch', { length: hashes.length }) + hashes,
  }[kind];
  const before = liveBytes();

  const accepted = [];
  server.app.server.on('connection', (socket) => accepted.push(socket));
  await Promise.all(Array.from({ length: 10 }, () => stall(server, request)));
  await eventually(() =>
    expect(accepted.filter(({ writableLength }) => writableLength > 0)).toHaveLength(10),
  );
  expect(liveBytes() - before).toBeLessThan(15 * MIB);
  if (kind === 'job') expect((await server.call(`/job/${id}`)).body.output === output).toBe(true);
});

test("a silent connection is closed, and its upload no longer counts against the key's quota", async () => {
  await using server = await testServer({ storage: 3 * MIB }, undefined, 1000);
  const tar = await tarOf(randomBytes(2 * MIB));
  const upload = head('POST /api/v1/blobs', { type: 'application/x-tar', length: tar.length });
  const clients = await Promise.all([
    stall(server),
    stall(server, head('POST /api/v1/execute', { length: 10 }), '{'),
    stall(server, upload, tar.subarray(0, MIB)),
  ]);
  await Promise.all(clients.map((socket) => once(socket.resume(), 'close')));
  await eventually(async () => expect((await server.call('/blobs', tar)).status).toBe(200));
});

test('a connection serves the next request after an upload that was refused halfway', async () => {
  await using server = await testServer({ storage: MIB });
  const tar = await tarOf(randomBytes(4 * MIB));
  const upload = head('POST /api/v1/blobs', { type: 'application/x-tar', length: tar.length });

  const socket = await stall(
    server,
    upload,
    tar,
    'GET /health HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n',
  );

  expect((await text(socket)).match(/HTTP\/1\.1 \d+/g)).toEqual(['HTTP/1.1 413', 'HTTP/1.1 200']);
});

test('SIGTERM ends the server, whatever its clients hold open', async () => {
  await using server = await startServe();
  const content = randomBytes(20 * MIB);
  const [key, tar, type] = [SERVER_KEY, await tarOf(content), 'application/x-tar'];
  await server.call('POST', '/api/v1/blobs', { body: tar, headers: { 'content-type': type } });
  const hashes = JSON.stringify({ hashes: [hashOf(content)] });
  const clients = await Promise.all([
    stall(server),
    stall(server, 'GET /health HTTP/1.1\r\nhost'),
    stall(server, head('POST /api/v1/execute', { key: 'wrong', length: 10 }), '{'),
    stall(server, head('POST /api/v1/execute', { key, length: 10 }), '{'),
    stall(server, head('POST /api/v1/blobs', { key, type, length: tar.length }), tar.subarray(0, MIB)),
    stall(server, head('POST /api/v1/blobs/fetch', { key, length: hashes.length }), hashes),
  ]);
  await once(clients.at(-1), 'readable');
  server.process.kill('SIGTERM');
  expect((await server.process).exitCode).toBe(0);
  for (const socket of clients) socket.destroy();
});

test('a client that sends many requests and reads no answer is cut off', async () => {
  await using server = await testServer();
  const answers = await text(await stall(server, head('GET /openapi.json').repeat(100)));
  expect(answers.match(/HTTP\/1\.1 \d+/g)).toEqual([...Array(8).fill('HTTP/1.1 200'), 'HTTP/1.1 429']);
});

test('a crowded or deep body, and a tar with a huge header, are refused by name', async () => {
  await using server = await testServer();
  const refusal = async (path, body, type = 'application/json') => {
    const answer = await server.call(path, Buffer.from(body), KEY, { 'content-type': type });
    return `${answer.status} ${answer.body.message}`;
  };
  expect(await refusal('/execute', `[${'{},'.repeat(600_000)}{}]`)).toMatch(/^413 .* over 1048576 values/);
  expect(await refusal('/execute', '['.repeat(300) + ']'.repeat(300))).toMatch(/^413 .* nested over 256/);
  const tar = await tarOf('a', undefined, { pax: { comment: 'x'.repeat(2 * MIB) } });
  expect(await refusal('/blobs', tar, 'application/x-tar')).toMatch(/^400 .* headers .* too long/);
  const badItems = JSON.stringify({ hashes: Array(4000).fill('') });
  expect((await refusal('/blobs/missing', badItems)).match(/body\/hashes/g)).toHaveLength(10);
});

test("a snapshot's list of millions of values does not end the server", async () => {
  await using server = await startServe({ env: { NODE_OPTIONS: '--max-old-space-size=200' } });
  const list = Buffer.from(`[${'{},'.repeat(1e7)}{}]`);
  await server.call('POST', '/api/v1/blobs', {
    body: await tarOf(list),
    headers: { 'content-type': 'application/x-tar' },
  });
  const json = { formatVersion: 1, parts: [{ hash: hashOf(list), size: list.length }] };
  expect((await server.call('POST', '/api/v1/snapshots', { json })).status).toBe(400);
});
