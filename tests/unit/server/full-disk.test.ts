import { randomBytes } from 'node:crypto';
import { readdirSync, writeFileSync } from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import { ApiClient } from '../../../src/remote/api-client.js';
import { DEFAULT_CLOUD_CONFIG } from '../../../src/remote/job-client.js';
import { DEFAULT_POLICY } from '../../../src/server/policy.js';
import { startServer } from '../../../src/server/server.js';
import { JobReporter } from '../../../src/server/worker/reporter.js';
import { canMount, smallDisk } from '../../support/small-disk.js';
import { KEY, log, PROMPT, tarOf, testServer } from './test-server.js';

const MIB = 1024 * 1024;
const FULL =
  /^The server is out of disk space\. Cannot write \/\S+: the disk is full \(ENOSPC\)\. Ask the server's operator/;
const notice = (message) => ({ type: 'notice', level: 'info', message });
const health = async ({ url }) => {
  const response = await fetch(`${url}/health`);
  return [response.status, (await response.json()).reason];
};
const messages = async (server, id) =>
  (await server.call(`/job/${id}/logs`)).body.events.map(({ message }) => message);

async function serverOnSmallDisk(policy = {}, mountOptions = undefined) {
  const server = await testServer(policy, await smallDisk(mountOptions));
  return Object.assign(server, { disk: server.home });
}

describe.runIf(canMount)("on a server's full disk", () => {
  test('health is 503 and new work is refused by name, until there is room', async () => {
    await using server = await serverOnSmallDisk();
    const upload = await tarOf(randomBytes(2 * MIB));
    expect(await health(server)).toEqual([200, undefined]);
    server.disk.fill();

    expect(await health(server)).toEqual([503, 'The disk is full.']);
    for (const [path, body] of [
      ['/execute', PROMPT],
      ['/blobs', upload],
      ['/snapshots', { formatVersion: 1, parts: [] }],
    ])
      expect(await server.call(path, body), path).toMatchObject({
        status: 507,
        body: { message: expect.stringMatching(FULL) },
      });
    expect(readdirSync(server.disk.path('jobs'))).toEqual([]);

    server.disk.free();
    expect(await health(server)).toEqual([200, undefined]);
    expect((await server.call('/blobs', upload)).status).toBe(200);
    expect(await server.submit()).toMatch(/^job_/);
  });

  test('a lack of inodes counts too', async () => {
    await using server = await serverOnSmallDisk({}, 'size=8m,nr_inodes=20');
    expect(() => {
      for (let index = 0; index < 20; index++) writeFileSync(server.disk.path(`${index}`), '');
    }).toThrow('ENOSPC');
    expect(await health(server)).toEqual([503, 'The disk is full.']);
  });

  test("an upload that does not fit is not called a bad one, and leaves the key's quota alone", async () => {
    await using server = await serverOnSmallDisk({ storage: 12 * MIB });
    const { status, body } = await server.call('/blobs', await tarOf(randomBytes(10 * MIB)));
    expect([status, body.message]).toEqual([507, expect.stringMatching(FULL)]);
    expect((await server.call('/blobs', await tarOf(randomBytes(4 * MIB)))).status).toBe(200);
  });

  test("a running job's user is told why it waits, and its events and result are kept, once each", async () => {
    await using server = await serverOnSmallDisk();
    const id = await server.submit();
    await server.claim(id);
    // This gives the log a block with room in it, so the next events fit there, and only the write after them fails.
    server.jobs.log(server.jobs.get(id)).append([notice('before')]);
    const { next } = (await server.call(`/job/${id}/logs`)).body;
    server.disk.fill();

    const api = new ApiClient(server.url, server.tokens.get(id), DEFAULT_CLOUD_CONFIG);
    using reporter = new JobReporter(api, 1, server.vault.of('ab'), new AbortController().signal);
    reporter.emit(notice('during'));
    const finished = reporter.finish({ output: 'paid for' });
    await vi.waitFor(async () => expect((await server.call(`/job/${id}`)).body.error).toMatch(FULL), 60_000);
    expect(await server.call(`/job/${id}/logs?after=${next}`)).toMatchObject({
      status: 503,
      body: { message: expect.stringMatching(FULL) },
    });

    server.disk.free();
    await finished;
    const { body } = await server.call(`/job/${id}`);
    expect([body.status, body.output, body.error]).toEqual(['completed', 'paid for', undefined]);
    expect(await messages(server, id)).toEqual(['before', 'during']);
  });

  test('a draining worker does not wait for room, and the next is not told that it was lost', async () => {
    await using server = await serverOnSmallDisk();
    const id = await server.submit();
    await server.claim(id);
    server.disk.fill();
    const api = new ApiClient(server.url, server.tokens.get(id), DEFAULT_CLOUD_CONFIG);
    using reporter = new JobReporter(api, 1, server.vault.of('ab'), AbortSignal.abort());
    await expect(reporter.finish({})).rejects.toThrow('the disk is full');

    vi.spyOn(server.dispatcher, 'isSilent').mockReturnValue(true);
    expect((await server.claim(id)).status).toBe(507);
    server.disk.free();
    expect((await server.claim(id)).body.claim).toBe(2);
    expect(await messages(server, id)).toEqual(['The job was held up by a full disk, and now goes on.']);
  });

  test('a cancel stops the worker at once, and is stored later', async () => {
    await using server = await serverOnSmallDisk();
    const id = await server.submit();
    await server.claim(id);
    server.disk.fill();
    expect((await server.call(`/job/${id}/cancel`, {})).status).toBe(507);
    expect((await server.report(id)).status).toBe(409);
    server.disk.free();
    expect((await server.claim(id)).status).toBe(409);
    expect((await server.call(`/job/${id}`)).body).toMatchObject({ status: 'failed', cancelled: true });
  });

  test('a large result can still be read, and the server can restart', async () => {
    await using server = await serverOnSmallDisk({}, 'size=24m');
    const [ended, running] = [await server.submit(), await server.submit()];
    await Promise.all([server.claim(ended), server.claim(running)]);
    await server.report(ended, { result: { output: 'x'.repeat(9 * MIB) } });
    server.disk.fill();

    const options = { host: '127.0.0.1', port: 0, policy: DEFAULT_POLICY, concurrency: 1, log };
    await using restarted = await startServer({
      ...options,
      dataDirectory: server.disk.root,
      env: { ORCHEX_API_KEY: KEY },
    });
    const response = await fetch(`${restarted.url}/api/v1/job/${ended}`, {
      headers: { authorization: `Bearer ${KEY}` },
    });
    expect((await response.json()).output).toHaveLength(9 * MIB);
  });
});

test("a job that fills every worker's disk fails with that cause", async () => {
  await using server = await testServer();
  const id = await server.submit();
  for (let claim = 1; claim <= 5; claim++) {
    expect((await server.claim(id)).body.claim).toBe(claim);
    await server.call('/worker/hand-back', { claim, message: 'No room.' }, server.tokens.get(id));
  }
  expect((await server.claim(id)).status).toBe(409);
  expect((await server.call(`/job/${id}`)).body).toMatchObject({ error: 'No room.', workerFault: true });
  expect((await messages(server, id)).join()).not.toContain('lost');
});

test("a full worker cannot hand back another worker's job", async () => {
  await using server = await testServer();
  const id = await server.submit();
  await server.claim(id);
  await server.call('/worker/hand-back', { message: 'No room.' }, server.tokens.get(id));
  expect([server.jobs.get(id).status, await messages(server, id)]).toEqual(['running', []]);
});
