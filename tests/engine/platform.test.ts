import { createHash, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { pack } from 'tar-stream';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { defaultSandbox } from '../../src/manifest/resolver.js';
import { labels } from '../../src/sandbox/docker/engine/engine.js';
import { findImage } from '../../src/sandbox/docker/images/image.js';
import { pulledAs, pulledImage } from '../../src/sandbox/docker/images/pull.js';
import { DockerProvider } from '../../src/sandbox/docker/provider.js';
import { tempProject } from '../support/temp-project.js';
import { busyboxRoot, testEnv } from '../support/test-images.js';

const digestOf = (bytes) => `sha256:${createHash('sha256').update(bytes).digest('hex')}`;
const mediaType = (name) => `application/vnd.docker.${name}`;
const quiet = { env: testEnv(), onProgress() {} };

let provider;
let engine;
let server;
let repository;
const names = [];
const freshName = () => names[names.push(`${repository}:${randomUUID()}`) - 1];

/** A root whose shell is a program that no kernel and no emulator runs. */
function foreignRoot() {
  const root = pack();
  root.entry({ name: 'bin/sh', mode: 0o755 }, Buffer.concat([Buffer.from('\x7fELF'), Buffer.alloc(200)]));
  root.finalize();
  return Readable.from(root);
}

/**
 * Every tag of this registry has three platforms. That of s390x holds this machine's programs, so it runs as if it
 * were emulated. That of ppc64le cannot run.
 */
beforeAll(async () => {
  provider = await DockerProvider.connect(testEnv(), () => {});
  ({ engine } = provider);
  const served = new Map();
  function add(content, name) {
    const body = Buffer.isBuffer(content) ? content : Buffer.from(JSON.stringify(content));
    served.set(digestOf(body), { body, type: mediaType(name) });
    return { mediaType: mediaType(name), size: body.length, digest: digestOf(body) };
  }
  const addManifest = (fields, name) =>
    add({ schemaVersion: 2, mediaType: mediaType(name), ...fields }, name);
  const [works, fails] = [await buffer(busyboxRoot()), await buffer(foreignRoot())];
  const manifests = Object.entries({ [engine.architecture]: works, s390x: works, ppc64le: fails }).map(
    ([architecture, tar]) => {
      const platform = { os: 'linux', architecture };
      const rootfs = { type: 'layers', diff_ids: [digestOf(tar)] };
      const settings = { Env: [`BUILT_FOR=${architecture}`], Labels: labels('test') };
      const config = add({ ...platform, config: settings, rootfs }, 'container.image.v1+json');
      const layers = [add(gzipSync(tar), 'image.rootfs.diff.tar.gzip')];
      return { ...addManifest({ config, layers }, 'distribution.manifest.v2+json'), platform };
    },
  );
  const list = addManifest({ manifests }, 'distribution.manifest.list.v2+json');
  server = createServer(({ url }, response) => {
    const digest = /sha256:\w+$/.exec(url)?.[0] ?? list.digest;
    const { body, type } = served.get(digest);
    const headers = { 'content-type': type, 'content-length': body.length, 'docker-content-digest': digest };
    response.writeHead(200, headers).end(body);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  repository = `127.0.0.1:${server.address().port}/multi`;
});
afterAll(async () => {
  server?.close();
  await provider?.[Symbol.asyncDispose]();
  for (const name of names)
    await engine.docker
      .getImage(name)
      .remove()
      .catch(() => {});
});

/** The architecture that a sandbox's image was built for, or why there is no sandbox. */
async function builtFor(choice, files = {}) {
  using project = tempProject(files);
  const { signal } = new AbortController();
  try {
    const layer = await provider.imageLayer({ ...choice, root: project.root }, { signal, emit() {} });
    const spec = { layer, tree: new Map(), role: 'stream', owns: [], scratch: [], env: {}, signal };
    using sandbox = await provider.open({ ...spec, limits: defaultSandbox() });
    return String((await sandbox.exec('printf $BUILT_FOR')).stdout);
  } catch (error) {
    return `${error.name}: ${error.message}`;
  }
}

describe('sandbox.platform', () => {
  test('chooses what is pulled, and a local image of another one is refused until it is removed', async () => {
    const image = freshName();
    await pulledImage(engine, image, quiet);

    expect(await builtFor({ image, platform: 'linux/s390x' })).toMatch(
      new RegExp(
        `^EnvironmentError: .*is for linux/${engine.architecture}, not for linux/s390x.*docker rmi ${image}`,
        's',
      ),
    );
    await engine.docker.getImage(image).remove();
    expect(await builtFor({ image, platform: 'linux/s390x' })).toBe('s390x');
  });

  test('applies to a Dockerfile and its base', async () => {
    const files = { Dockerfile: `FROM ${freshName()}\nENV ALSO=1\n` };
    expect(await builtFor({ dockerfile: 'Dockerfile', platform: 'linux/s390x' }, files)).toBe('s390x');
  });

  test('one that the engine cannot run, or that the image lacks, is named', async () => {
    const files = { Dockerfile: `FROM ${freshName()}\nRUN true\n` };
    expect(
      await Promise.all([
        builtFor({ image: freshName(), platform: 'linux/ppc64le' }),
        builtFor({ dockerfile: 'Dockerfile', platform: 'linux/ppc64le' }, files),
        builtFor({ image: freshName(), platform: 'linux/riscv64' }),
      ]),
    ).toEqual([
      expect.stringMatching(
        /^EnvironmentError: .*for linux\/ppc64le, which this \w+ engine cannot run.*qemu-user-static/s,
      ),
      expect.stringMatching(/^EnvironmentError: .*cannot run linux\/ppc64le.*qemu-user-static/s),
      expect.stringMatching(
        /^EnvironmentError: .*Set sandbox\.platform to one that the image is published for/s,
      ),
    ]);
  });

  test("the default image's base is pulled without changing what its name stands for", async () => {
    const [present, absent, first, second] = Array.from({ length: 4 }, freshName);
    await pulledImage(engine, present, quiet);

    await pulledAs(engine, present, first, { ...quiet, platform: 'linux/s390x' });
    await pulledAs(engine, absent, second, { ...quiet, platform: 'linux/s390x' });

    const found = await Promise.all([present, absent, first, second].map((name) => findImage(engine, name)));
    expect(found.map((image) => image?.architecture)).toEqual([
      engine.architecture,
      undefined,
      's390x',
      's390x',
    ]);
  });
});
