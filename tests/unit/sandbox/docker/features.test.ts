import { execFileSync } from 'node:child_process';
import { createServer } from 'node:https';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { readHostRegistries } from '../../../../src/broker/egress/registries.js';
import { downloadsFor } from '../../../../src/environment/sandboxes.js';
import { featuresInOrder } from '../../../../src/sandbox/docker/images/feature-order.js';
import { featureLoader } from '../../../../src/sandbox/docker/images/feature-sources.js';
import { digestOf, featureArchive, featureRegistry, onLoopback } from '../../../support/feature-registry.js';
import { tempProject } from '../../../support/temp-project.js';

/** The feature's definition, or the message of the failure. */
async function download(reference, allow, { integrity, files, env: more } = {}) {
  using home = tempProject(files);
  const env = { HOME: home.root, ...more };
  const downloads = () => downloadsFor({ registries: () => readHostRegistries(home.root, env) }, allow);
  const settings = { path: '.devcontainer.json', integrity: integrity ? { [reference]: integrity } : {} };
  return await featureLoader(settings, { env, downloads, onProgress() {} })(reference).then(
    ({ definition }) => definition,
    ({ message }) => message,
  );
}

const version = (name) => ({ containerEnv: { VERSION: name } });

describe('a registry', () => {
  test('is reached only at allowed addresses, also after a redirect, which gets no token', async () => {
    using registry = await featureRegistry();
    const { reference } = registry.publish('a', await featureArchive(version('one')));
    const [own, storage] = registry.allow;
    expect(await download(reference, [])).toContain(`add "${own}" to sandbox.network.allow`);
    expect(registry.requests).toEqual([]);
    expect(await download(reference, [own])).toContain(`add "${storage}" to sandbox.network.allow`);
    expect(await download(reference, [own, storage])).toEqual(version('one'));
    expect(registry.requests.filter((line) => line.startsWith('storage'))).toEqual(['storage undefined']);
  });

  test("gives the lockfile's version after the tag has moved, and nothing with another digest", async () => {
    using registry = await featureRegistry();
    const archive = await featureArchive(version('old'));
    const { reference, integrity } = registry.publish('a', archive);
    registry.publish('a', await featureArchive(version('new')));
    expect(await download(reference, registry.allow)).toEqual(version('new'));
    expect(await download(reference, registry.allow, { integrity })).toEqual(version('old'));

    registry.content.set(digestOf(archive), await featureArchive(version('swapped')));
    expect(await download(reference, registry.allow, { integrity })).toContain(
      `should have ${digestOf(archive)}`,
    );
    registry.content.set(`features/a:${integrity}`, registry.content.get('features/a:1'));
    expect(await download(reference, registry.allow, { integrity })).toContain(`should have ${integrity}`);
  });

  test('that is private takes the login of `docker login`', async () => {
    using registry = await featureRegistry({ login: 'me:password' });
    const { reference } = registry.publish('a', await featureArchive(version('one')));
    expect(await download(reference, registry.allow)).toContain(`docker login ${registry.host}`);
    const config = JSON.stringify({ auths: { [registry.host]: { auth: btoa('me:password') } } });
    const files = { '.docker/config.json': config };
    expect(await download(reference, registry.allow, { files })).toEqual(version('one'));
  });

  test('that lacks the feature, or holds something else, says so', async () => {
    using registry = await featureRegistry();
    const failure = (...args) => download(registry.publish('a', ...args).reference, registry.allow);
    const withEntries = async (...more) => failure(await featureArchive({}, '', more));
    expect(await download(`${registry.host}/features/gone:1`, registry.allow)).toContain('does not have it');
    expect(await failure(await featureArchive(), 'an/image')).toContain('holds something else');
    expect(await failure(Buffer.from('<html>'))).toContain('cannot be used');
    expect(await failure(Buffer.alloc(1024))).toContain('has no devcontainer-feature.json');
    expect(await failure(await featureArchive({ options: [] }))).toContain('wrong value for options');
    expect(await withEntries({ name: '../Dockerfile' })).toContain('leaves its folder');
    expect(await withEntries({ name: 'pipe', type: 'fifo' })).toContain('is not a file');
    expect(await withEntries({ name: 'a', type: 'symlink', linkname: '/' }, { name: 'a/b' })).toContain(
      'below a link',
    );
  });
});

test('an archive comes over HTTPS alone, from a trusted server, with the digest of the lockfile', async () => {
  using keys = tempProject();
  const request =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=test -addext subjectAltName=IP:127.0.0.1';
  execFileSync('openssl', request.split(' '), { cwd: keys.root, stdio: 'pipe' });
  const archive = gzipSync(await featureArchive(version('one')));
  using site = await onLoopback(
    createServer({ key: keys.read('key'), cert: keys.read('cert') }, ({ url, headers }, response) => {
      const location = { '/plain': `http://${headers.host}/a.tgz`, '/loop': '/loop' }[url];
      if (location) response.writeHead(302, { location }).end();
      else response.end(archive);
    }),
  );
  const env = { NODE_EXTRA_CA_CERTS: keys.path('cert') };
  const get = (path, options) => download(`https://${site.host}${path}`, [site.rule], options);
  expect(await get('/a.tgz')).toMatch(/self.signed certificate/);
  expect(await get('/a.tgz', { env, integrity: digestOf(archive) })).toEqual(version('one'));
  expect(await get('/a.tgz', { env, integrity: digestOf('other') })).toContain('update the lockfile');
  expect(await get('/plain', { env })).toContain('without HTTPS');
  expect(await get('/loop', { env })).toContain('redirected too often');
});

describe('the order of features', () => {
  const at = (name) => `registry.test/f/${name}`;
  const DEFINITIONS = {
    a: { installsAfter: [at('old-d'), at('absent')] },
    b: { dependsOn: { [at('c:1')]: { v: '1' } } },
    d: { legacyIds: ['old-d'] },
    x: { dependsOn: { [at('y')]: {} } },
    y: { dependsOn: { [at('x')]: {} } },
  };
  const nameOf = (reference) => /(\w+)(:\w+)?$/.exec(reference)[1];
  async function order(chosen, installOrder = []) {
    const features = Object.entries(chosen).map(([name, options]) => ({ reference: at(name), options }));
    const load = async (reference) => ({
      digest: nameOf(reference),
      definition: DEFINITIONS[nameOf(reference)] ?? {},
    });
    const ordered = await featuresInOrder({ features, installOrder: installOrder.map(at) }, load);
    return ordered.map(({ reference, options }) => nameOf(reference) + (options.v ?? '')).join(' ');
  }

  test('dependsOn adds features, and installsAfter only orders them', async () => {
    expect(await order({ a: {}, b: {} })).toBe('a c1 b');
    expect(await order({ a: {}, 'd:2': {} })).toBe('d a');
  });

  test('a feature is installed once for each set of options', async () => {
    expect(await order({ b: {}, c: { v: '1' } })).toBe('c1 b');
    expect(await order({ b: {}, c: { v: '2' } })).toBe('c1 c2 b');
  });

  test("the user's order counts as far as dependencies allow", async () => {
    expect(await order({ a: {}, d: {}, e: {}, f: {} }, ['a', 'f'])).toBe('f d e a');
  });

  test('a cycle is named', async () => {
    await expect(order({ x: {} })).rejects.toThrow(`wait for each other: ${at('x')}, ${at('y')}.`);
  });
});
