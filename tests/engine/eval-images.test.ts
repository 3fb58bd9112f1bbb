import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { afterAll, expect, test } from 'vitest';
import { Host } from '../../src/attempt/host.js';
import { InstanceImages } from '../../src/eval/images/instance-images.js';
import { planImage } from '../../src/eval/images/plan.js';
import { archiveOf, contentEntry } from '../../src/sandbox/archive.js';
import { findImage, followProgress } from '../../src/sandbox/docker/images/image.js';
import { hashOf } from '../../src/workspace/blob-store.js';
import { tempProject } from '../support/temp-project.js';
import { busyboxImage, testEngine, testEnv } from '../support/test-images.js';

const engine = await testEngine();
const base = await busyboxImage(engine);
const dataset = tempProject();
const progress: string[] = [];
// With a cache of its own, the bound on images applies to none but this file's.
const env = { ...testEnv(), ORCHEX_CACHE_DIR: dataset.path('cache') };
const host = await Host.open({ root: dataset.root, env, onProgress: (line) => progress.push(line) });
const services = await host.connect();
const context = { signal: new AbortController().signal, emit() {} };
const names = new Set<string>();

/** Has no image, and refuses to serve those under `busy/`. */
const registry = createServer(({ url }, response) => {
  requests++;
  const [status, code] = url.includes('/busy/') ? [429, 'TOOMANYREQUESTS'] : [404, 'MANIFEST_UNKNOWN'];
  const errors = [{ code, message: code.toLowerCase().replace('_', ' ') }];
  response.writeHead(url === '/v2/' ? 200 : status, { 'content-type': 'application/json' });
  response.end(JSON.stringify({ errors }));
});
let requests = 0;
await once(registry.listen(0, '127.0.0.1'), 'listening');
const namespace = `127.0.0.1:${registry.address().port}`;

afterAll(async () => {
  for (const name of names) if (await findImage(engine, name)) await engine.docker.getImage(name).remove();
  registry.close();
  await host[Symbol.asyncDispose]();
  dataset[Symbol.dispose]();
});

function task(steps?: string) {
  const id = `acme__cart-${randomUUID()}`;
  if (steps) dataset.write(`tasks/${id}/Dockerfile`, `FROM ${base}\n${steps}\n`);
  return { id, repo: 'acme/cart', baseCommit: 'abc' };
}

async function hold(instance, options, images = new InstanceImages(services, Infinity), more = {}) {
  const { image, build } = planImage(instance, { dataset: dataset.root, ...options });
  progress.length = 0;
  await using held = await images.hold({ id: instance.id, build, ...more }, image, context);
  names.add(held.name);
  return { name: held.name, id: held.id };
}

/** Its shell is no program for any processor, so an emulator makes no difference. */
async function loadForeignImage(name) {
  const layer = await buffer(archiveOf([contentEntry('bin/sh', '\x7fELF\0', 0o755)]));
  const rootfs = { type: 'layers', diff_ids: [`sha256:${hashOf(layer)}`] };
  const archive = archiveOf([
    contentEntry('layer.tar', layer),
    contentEntry('config.json', JSON.stringify({ architecture: 's390x', os: 'linux', config: {}, rootfs })),
    contentEntry(
      'manifest.json',
      JSON.stringify([{ Config: 'config.json', RepoTags: [name], Layers: ['layer.tar'] }]),
    ),
  ]);
  await followProgress(await engine.docker.loadImage(archive));
  names.add(name);
}

test('an image that the registry lacks is built once, under a name of its own, and again when forced', async () => {
  const instance = task(
    'RUN <<EOF\n#!/bin/sh\nset -e\ncat > /text <<END\n"a" \\\\ b\nEND\ntest "$(cat /text)" = \'"a" \\ b\'\nEOF',
  );
  const first = await hold(instance, { namespace });
  expect(first.name).toMatch(`orchex-sandbox/built.${engine.architecture}.${instance.id}:`);
  expect(progress.join('\n')).toMatch(
    /Cannot pull .*\nBuilding an image .* its Dockerfile. It is not the official one/,
  );

  const before = requests;
  expect(await hold(instance, { namespace: 'none' })).toEqual(first);
  expect(progress).toEqual([]);

  const images = new InstanceImages(services, Infinity);
  const forced = await hold(instance, { forceRebuild: true }, images);
  expect(forced.name).toBe(first.name);
  expect(await findImage(engine, first.id)).toBeUndefined();
  expect(await hold(instance, { forceRebuild: true }, images)).toEqual(forced);
  expect(requests).toBe(before);

  await hold(instance, { namespace: 'none' }, new InstanceImages(services, 1));
  expect(await findImage(engine, forced.name)).toBeUndefined();
});

test("with no namespace, the engine's own image is used, unless it cannot run there", async () => {
  const instance = task('ENV A=1');
  const repo = `sweb.eval.x86_64.${instance.id}`;
  await engine.docker.getImage(base).tag({ repo, tag: 'latest' });
  expect((await hold(instance, { namespace: 'none' })).name).toBe(`${repo}:latest`);

  await loadForeignImage(`${repo}:other`);
  expect((await hold(instance, { namespace: 'none', tag: 'other' })).name).toMatch('orchex-sandbox/built.');
  expect(progress[0]).toBe(`This ${engine.architecture} engine cannot run ${repo}:other.`);
});

test('nothing is built for a busy registry, without a recipe, for another processor or on a server', async () => {
  await expect(hold(task('ENV A=1'), { namespace: `${namespace}/busy` })).rejects.toThrow(
    /^Cannot pull .*To build the image instead, add --namespace none/s,
  );
  await expect(hold(task(), { namespace })).rejects.toThrow(
    /^Cannot pull .* no recipe .* acme\/cart .*Dockerfile/,
  );
  const arch = engine.architecture === 'arm64' ? 'x86_64' : 'arm64';
  await expect(hold(task('ENV A=1'), { namespace, arch })).rejects.toThrow('Leave out --arch');
  await expect(hold(task(), { namespace }, undefined, { build: undefined, confinement: {} })).rejects.toThrow(
    'A server builds no images',
  );
});

test('a build that fails shows its output, and is not repeated in the same run', async () => {
  const instance = task('RUN <<EOF\necho no such $((6 * 7))\nexit 3\nEOF');
  const images = new InstanceImages(services, Infinity);
  for (const isFirst of [true, false]) {
    await expect(hold(instance, { namespace: 'none' }, images)).rejects.toThrow(
      /^Cannot build .*no such 42/s,
    );
    expect(progress.length > 0).toBe(isFirst);
  }
});
