import { chmodSync } from 'node:fs';
import { Readable } from 'node:stream';
import { expect, test } from 'vitest';
import {
  defaultImageReference,
  withDefaultTag,
} from '../../../../src/sandbox/docker/images/default-image.js';
import { dockerignoreFilter, readDockerfile } from '../../../../src/sandbox/docker/images/dockerfile.js';
import { followProgress, parseImageReference } from '../../../../src/sandbox/docker/images/image.js';
import { registryCredentials } from '../../../../src/sandbox/docker/images/pull.js';
import { tempProject } from '../../../support/temp-project.js';

const DIGEST = `sha256:${'a'.repeat(64)}`;

test.each([
  ['node', 'docker.io', 'node', 'latest'],
  ['node:22-slim', 'docker.io', 'node', '22-slim'],
  ['team/app:1', 'docker.io', 'team/app', '1'],
  ['localhost:5000/a/b', 'localhost:5000', 'localhost:5000/a/b', 'latest'],
  [`r.example.com/a:1@${DIGEST}`, 'r.example.com', 'r.example.com/a', DIGEST],
])('%s is an image name', (text, registry, repository, version) => {
  expect(parseImageReference(text)).toEqual({ registry, repository, version });
});

test.each(['', 'a b', '../containers/x', 'a/../b', 'a?b', 'a:', 'a:1:2', 'https://example.com/a'])(
  '"%s" is no image name',
  (text) => {
    expect(parseImageReference(text)).toBeUndefined();
  },
);

test("a Dockerfile's bases are found through arguments and stages", () => {
  const text =
    'ARG V=1\n# FROM no\nFROM --platform=x \\\r\n base:${V} AS Build\nfrom build\nCOPY --from=tool:2 a b\nCOPY --from=0 a b\nFROM $UNSET';
  expect(readDockerfile(text)).toEqual({
    bases: ['base:1', 'tool:2'],
    copiesFiles: false,
    stages: expect.any(Array),
  });
  expect(readDockerfile('FROM scratch\nadd . /')).toEqual({ bases: [], copiesFiles: true, stages: [] });
});

test("a build's arguments choose its bases, and nothing after its target counts", () => {
  const text = 'ARG V=1 BARE\nFROM base:$V AS One\nFROM ${BARE} AS two\nFROM late:1 AS three\nCOPY . /';
  expect(readDockerfile(text, { args: { V: '2', BARE: 'bare:1' }, target: 'TWO' })).toEqual({
    bases: ['base:2', 'bare:1'],
    copiesFiles: false,
    stages: ['one', 'two'],
  });
});

test('the default image is known by one name, and no other image is taken for it', () => {
  const real = defaultImageReference();
  expect(withDefaultTag('ARG B="orchex-sandbox/default:latest"\r\nFROM orchex-sandbox/default\r\n')).toBe(
    `ARG B="${real}"\r\nFROM ${real}\r\n`,
  );
  const others = `FROM my/orchex-sandbox/default\nFROM orchex-sandbox/default-2\nFROM ${real}`;
  expect(withDefaultTag(others)).toBe(others);
});

test(".dockerignore follows Docker's rules, not git's", async () => {
  const admits = await dockerignoreFilter('# note\r\n*.log\r\n./docs/\n!docs/keep.md\n**/*.tmp');
  const paths = ['a.log', 'src/a.log', 'docs/a.md', './docs/keep.md', 'src/deep/a.tmp', '...'];
  expect(paths.filter(admits)).toEqual(['src/a.log', './docs/keep.md', '...']);
});

test('an error inside a successful response is a failure, even when split or unterminated', async () => {
  const response = Readable.from(['{"status":"ok"}\r\n{"errorDetail":{"mess', 'age":"no space"}}']);
  await expect(followProgress(response)).rejects.toThrow('no space');
});

test("credentials come from the registry's helper, then the store, then config.json", async () => {
  const config = {
    auths: { 'https://index.docker.io/v1/': { auth: btoa('me:a:b') } },
    credsStore: 'store',
    credHelpers: { 'token.example.com': 'token', 'gone.example.com': 'gone' },
  };
  using home = tempProject({
    '.docker/config.json': JSON.stringify(config),
    'docker-credential-token': `#!/bin/sh\necho '{"Username":"<token>","Secret":"t"}'`,
    'docker-credential-store': `#!/bin/sh\n[ "$(cat)" = store.example.com ] || { echo credentials not found in native keychain; exit 1; }
      echo '{"Username":"u","Secret":"s"}'`,
  });
  for (const name of ['token', 'store']) chmodSync(home.path(`docker-credential-${name}`), 0o755);
  const lookUp = (registry) =>
    registryCredentials(registry, { HOME: home.root, PATH: `${home.root}:/usr/bin:/bin` });

  expect(await lookUp('token.example.com')).toEqual({
    serveraddress: 'token.example.com',
    identitytoken: 't',
  });
  expect(await lookUp('store.example.com')).toMatchObject({ username: 'u', password: 's' });
  expect(await lookUp('docker.io')).toMatchObject({ username: 'me', password: 'a:b' });
  expect(await lookUp('other.example.com')).toBeUndefined();
  await expect(lookUp('gone.example.com')).rejects.toThrow(/docker-credential-gone.*not installed/);
});
