import { createHash, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { chmodSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { expect, onTestFinished, test } from 'vitest';
import { EnvironmentError } from '../../src/core/errors.js';
import { LABEL, labels } from '../../src/sandbox/docker/engine/engine.js';
import { buildContext } from '../../src/sandbox/docker/images/build.js';
import { COPY_IMAGE_NODE, ensureRuntime, fillRuntime } from '../../src/sandbox/docker/images/node-runtime.js';
import { resolveImage } from '../../src/sandbox/docker/layers.js';
import { tempProject } from '../support/temp-project.js';
import { busyboxImage, testEngine, testEnv } from '../support/test-images.js';

const engine = await testEngine();
const busybox = await busyboxImage(engine);
const quiet = { env: testEnv(), root: '/', onProgress() {} };
const removeLater = (image) =>
  onTestFinished(() => engine.docker.getImage(image.reference).remove({ force: true }));

async function output(image, script, volume) {
  const container = await engine.docker.createContainer({
    Image: image,
    Cmd: ['sh', '-ec', script],
    User: '4321:4321',
    Tty: true,
    Labels: labels('test'),
    HostConfig: { NetworkMode: 'none', Binds: volume ? [`${volume}:/orchex/runtime:ro`] : [] },
  });
  try {
    await container.start();
    await container.wait();
    return String(await container.logs({ stdout: true, stderr: true })).replaceAll('\r', '');
  } finally {
    await container.remove({ force: true });
  }
}

/** A registry with a password and two images: `good`, and `corrupt`, whose layer does not match its digest. */
async function startRegistry() {
  const digestOf = (bytes) => `sha256:${createHash('sha256').update(bytes).digest('hex')}`;
  const layer = await buffer(await buildContext({ unique: randomUUID() }));
  const config = Buffer.from(
    JSON.stringify({
      architecture: engine.architecture,
      os: 'linux',
      config: { Env: ['FROM=registry'], Labels: labels('test') },
      rootfs: { type: 'layers', diff_ids: [digestOf(layer)] },
    }),
  );
  const blobs = [config, gzipSync(layer)];
  const type = (name) => `application/vnd.docker.${name}`;
  const describe = (blob, name) => ({ mediaType: type(name), size: blob.length, digest: digestOf(blob) });
  const manifest = JSON.stringify({
    schemaVersion: 2,
    mediaType: type('distribution.manifest.v2+json'),
    config: describe(config, 'container.image.v1+json'),
    layers: [describe(blobs[1], 'image.rootfs.diff.tar.gzip')],
  });
  const server = createServer(({ url, headers }, response) => {
    const send = (status, body, extra) =>
      response.writeHead(status, { 'content-length': body.length, ...extra }).end(body);
    const refuse = (status, code, extra) =>
      send(status, JSON.stringify({ errors: [{ code }] }), { 'content-type': 'application/json', ...extra });
    if (headers.authorization !== `Basic ${btoa('me:secret')}`)
      return refuse(401, 'UNAUTHORIZED', { 'www-authenticate': 'Basic realm="test"' });
    const blob = blobs.find((each) => url.endsWith(digestOf(each)));
    if (blob) return send(200, url.includes('corrupt') && blob !== config ? Buffer.alloc(blob.length) : blob);
    if (!/good|corrupt/.test(url)) return refuse(404, 'MANIFEST_UNKNOWN');
    return send(200, manifest, {
      'content-type': type('distribution.manifest.v2+json'),
      'docker-content-digest': digestOf(manifest),
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return `127.0.0.1:${server.address().port}`;
}

test('the default image has its tools, for any user, and is not built twice', async () => {
  const messages = [];
  const image = await resolveImage(engine, {}, { ...quiet, onProgress: (message) => messages.push(message) });
  expect(messages).toEqual([]);
  const script = `for tool in bash git curl rg make python node npm npx ps; do $tool --version >/dev/null; done
    python3 -c 'import pip, venv, ensurepip'; test -s /etc/ssl/certs/ca-certificates.crt; echo all there`;
  expect(await output(image.id, script)).toBe('all there\n');
});

test('Node runs in an image without libc, whether it came from the host or the default image', async () => {
  const image = await resolveImage(engine, {}, quiet);
  const { volume, nodeCommand } = await ensureRuntime(engine, image, quiet);
  const script = `${nodeCommand.join(' ')} -p 'process.getuid()+""'; /orchex/runtime/bin/node -p 'process.argv[1]' 'a b'`;
  expect(await output(busybox, script, volume)).toBe('4321\na b\n');

  const copy = `orchex-test-${randomUUID()}`;
  await engine.docker.createVolume({ Name: copy, Labels: labels('test') });
  onTestFinished(() => engine.docker.getVolume(copy).remove());
  await expect(fillRuntime(engine, copy, { imageId: image.id, script: 'true' })).rejects.toThrow(/ld\.so/);
  await fillRuntime(engine, copy, { imageId: image.id, script: COPY_IMAGE_NODE });
  expect(await output(busybox, script, copy)).toBe('4321\na b\n');
});

test("pulls use Docker's credentials, and every failure names a remedy", async () => {
  const registry = await startRegistry();
  using home = tempProject({
    'docker-credential-fake': `#!/bin/sh\necho '{"Username":"me","Secret":"secret"}'`,
  });
  chmodSync(home.path('docker-credential-fake'), 0o755);
  const pull = (name, config) => {
    home.write('config.json', JSON.stringify(config));
    return resolveImage(
      engine,
      { image: `${registry}/${name}` },
      { ...quiet, env: { DOCKER_CONFIG: home.root, PATH: home.root } },
    );
  };
  const stored = { auths: { [registry]: { auth: btoa('me:secret') } } };

  await expect(pull('good', {})).rejects.toThrow(`docker login ${registry}`);
  await expect(pull('absent', stored)).rejects.toThrow("Check the image's name and tag");
  await expect(pull('corrupt', stored)).rejects.toThrow(EnvironmentError);
  await expect(pull('../x', stored)).rejects.toThrow('is not an image name');
  for (const [tag, config] of Object.entries({ stored, helper: { credHelpers: { [registry]: 'fake' } } })) {
    const image = await pull(`good:${tag}`, config);
    removeLater(image);
    expect(image).toMatchObject({ env: ['FROM=registry'], architecture: engine.architecture });
  }
});

test('a Dockerfile is built once, from the snapshot alone', async () => {
  using project = tempProject({
    'ci/Dockerfile': `FROM ${busybox}\nENV UNIQUE=${randomUUID()}\nCOPY . /app\n`,
    '.dockerignore': '*.log',
    '.env': 'KEY=secret',
  });
  const builds = [];
  const build = async (text) => {
    const snapshot = await buildContext({ 'a.txt': text, 'a.log': '' });
    const onProgress = (message) => message.startsWith('Building') && builds.push(text);
    const options = {
      ...quiet,
      root: project.root,
      archive: () => snapshot,
      archiveDigest: text,
      onProgress,
    };
    return resolveImage(engine, { dockerfile: 'ci/Dockerfile' }, options);
  };

  const [first, again] = await Promise.all([build('one'), build('one')]);
  const changed = await build('two');
  [first, changed].forEach(removeLater);
  expect(again).toEqual(first);
  expect(builds).toEqual(['one', 'two']);
  expect(await output(changed.id, 'ls -1A /app | cat; cat /app/a.txt')).toBe('a.txt\ntwo');
  expect((await engine.docker.getImage(first.id).inspect()).Config.Labels[LABEL]).toBe('image');
});

test('a Dockerfile that fails, is missing or lies outside the project is explained', async () => {
  using project = tempProject({
    'app/Dockerfile': `FROM ${busybox}\nRUN echo cause-$((6*7)); exit 1`,
    outside: 'FROM scratch',
  });
  symlinkSync('../outside', project.path('app/link'));
  const build = (dockerfile) => resolveImage(engine, { dockerfile }, { ...quiet, root: project.path('app') });

  await expect(build('Dockerfile')).rejects.toThrow(/Cannot build Dockerfile[^]*cause-42/);
  await expect(build('absent')).rejects.toThrow('Cannot read sandbox.dockerfile "absent"');
  await expect(build('link')).rejects.toThrow('outside the project');
});
