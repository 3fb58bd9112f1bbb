import { createServer } from 'node:http';
import { expect, test } from 'vitest';
import { Host } from '../../../../src/attempt/host.js';
import { downloadsFor } from '../../../../src/environment/sandboxes.js';
import { withImageAssets } from '../../../../src/eval/data/image-assets.js';
import { BlobStore } from '../../../../src/workspace/blob-store.js';
import { onLoopback } from '../../../support/feature-registry.js';
import { tempProject } from '../../../support/temp-project.js';
import { instance } from './records.js';

const PICTURE = Buffer.from([0x89, 0, 0xff]);
const PLAN = { patch: '', evalScript: "git apply\n: '>>>>> Start Test Output'\nnpm test\n" };

async function pictureHost() {
  const project = tempProject();
  const requests: string[] = [];
  const server = await onLoopback(
    createServer(({ url }, response) => {
      requests.push(url);
      if (url === '/moved') response.writeHead(302, { location: '/a.png' }).end();
      else response.writeHead(url === '/a.png' ? 200 : 404).end(PICTURE);
    }),
  );
  const host = await Host.open({ root: project.root, env: { HOME: project.root } });
  const blobs = new BlobStore(project.path('blobs'));
  return {
    requests,
    blobs,
    listing: (url, path = 'test/a b.png') => ({ test_patch: [{ path, url: `http://${server.host}${url}` }] }),
    plan: (imageAssets, allow = [server.rule]) =>
      withImageAssets(PLAN, instance('shop-1', { imageAssets }), {
        cacheFolder: project.path('cache'),
        blobs,
        downloads: () => downloadsFor(host, allow),
        signal: new AbortController().signal,
      }),
    [Symbol.dispose]() {
      server[Symbol.dispose]();
      project[Symbol.dispose]();
    },
  };
}

test('a file is downloaded once, and placed just before the tests', async () => {
  using host = await pictureHost();
  const plan = await host.plan(JSON.stringify(host.listing('/moved')));
  expect(host.blobs.read(plan.assets[0].hash)).toEqual(PICTURE);
  expect(plan.evalScript).toMatch(/^git apply\ninstall .* '\.\/test\/a b\.png' .*\n: '>>>>> Start/);
  expect(await host.plan(host.listing('/moved'))).toEqual(plan);
  expect(host.requests).toEqual(['/moved', '/a.png']);
});

test('an address that is not public is refused before any request', async () => {
  using host = await pictureHost();
  await expect(host.plan(host.listing('/a.png'), [])).rejects.toThrow(
    /not a public address\. Check the record/,
  );
  expect(host.requests).toEqual([]);
});

test('a missing file or a bad entry fails the instance, and illustrations are not fetched', async () => {
  using host = await pictureHost();
  await expect(host.plan(host.listing('/gone'))).rejects.toThrow('HTTP 404');
  const local = { patch: [{ path: 'a.png', url: 'file:///a.png' }] };
  for (const bad of [host.listing('/a.png', '../a.png'), local, 'text'])
    await expect(host.plan(bad)).rejects.toThrow('image_assets of shop-1 cannot be used');
  for (const none of [undefined, '[]', { problem_statement: ['a.png'], patch: null }])
    expect(await host.plan(none)).toBe(PLAN);
  expect(host.requests).toEqual(['/gone']);
});
