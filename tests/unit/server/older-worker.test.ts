import { expect, test } from 'vitest';
import * as z from 'zod';
import { parseManifest } from '../../../src/manifest/loader.js';
import { ApiClient } from '../../../src/remote/api-client.js';
import { DEFAULT_CLOUD_CONFIG } from '../../../src/remote/job-client.js';
import { KNOWN_KEYS } from '../../../src/remote/later-settings.js';
import { wireStreamSchema } from '../../../src/remote/wire-attempt.js';
import { testServer } from './test-server.js';

async function submit(server, sandbox) {
  const input = { streams: { s: { commands: 'true', sandbox } } };
  const [stream] = (await parseManifest(input, { root: server.home.root })).manifest.streams;
  const attempt = { id: 's', stream, changes: [], dependencies: [] };
  return (await server.call('/execute', { streamId: 's', attempt })).body.jobId;
}

test('a worker that does not say what it knows gets no job with a later setting', async () => {
  await using server = await testServer();
  const [plain, later] = [await submit(server, {}), await submit(server, { packages: ['jq'] })];
  expect((await server.claim(plain)).status).toBe(200);
  expect((await server.claim(later)).status).toBe(409);
  expect((await server.call(`/job/${later}`)).body).toMatchObject({
    status: 'failed',
    workerFault: true,
    error: expect.stringMatching(/does not know sandbox\.packages\. Upgrade/),
  });
});

test("this version's client gets such a job", async () => {
  await using server = await testServer();
  const id = await submit(server, { packages: ['jq'], toolchains: { node: '22' } });
  const api = new ApiClient(server.url, server.tokens.get(id), DEFAULT_CLOUD_CONFIG);
  const { request } = await api.json(z.any(), 'POST', '/worker/claim');
  expect(request.attempt.stream.sandbox.packages).toEqual(['jq']);
});

test("every key of a sandbox is the first release's, or is listed as a later one", () => {
  const first =
    'image dockerfile runtime cpus memoryBytes pids diskBytes network env passEnv include hide scratch visibility dependencies modelGateway';
  const listed = [...first.split(' '), ...KNOWN_KEYS.split(',')];
  expect(Object.keys(wireStreamSchema.shape.sandbox.shape).filter((key) => !listed.includes(key))).toEqual(
    [],
  );
});

test("an evaluation's job with later keys is refused by name on an older worker, and taken by this version's", async () => {
  await using server = await testServer({ evaluation: true, images: ['**'] });
  const work = { kind: 'test', patch: '', evalScript: '', timeoutMs: 1000, openFileLimit: 9, network: false };
  const plain = { id: 'a', image: 'some/image', work };
  const later = { ...plain, layout: { folder: '/app' }, work: { ...work, apply: 'true' } };
  const submitted = async (evaluation) =>
    (await server.call('/execute', { streamId: 'a', evaluation })).body.jobId;

  expect((await server.claim(await submitted(plain))).status).toBe(200);
  const refused = await submitted(later);
  expect((await server.claim(refused)).status).toBe(409);
  expect((await server.call(`/job/${refused}`)).body.error).toMatch(/laid out unlike.*, nor .*apply a patch/);

  const api = new ApiClient(server.url, server.tokens.get(await submitted(later)), DEFAULT_CLOUD_CONFIG);
  expect((await api.json(z.any(), 'POST', '/worker/claim')).request.evaluation).toMatchObject(later);
  expect((await server.call('/features')).body.evaluation).toContain('evaluation.layout');
});
