import { expect, test } from 'vitest';
import { parseManifest } from '../../../src/manifest/loader.js';
import { tempProject } from '../../support/temp-project.js';

async function load(sandbox, own = '{}') {
  using project = tempProject();
  const text = `sandbox: ${sandbox}\nstreams: { s: { commands: make, sandbox: ${own} } }`;
  return (await parseManifest(text, { root: project.root })).manifest.streams[0].sandbox;
}

test("versions stay as typed, and a stream's are merged over the manifest's", async () => {
  const sandbox = await load(
    '{ toolchains: { python: 3.10, go: 1.20, node: 20 } }',
    '{ toolchains: { node: 22 } }',
  );
  expect(sandbox.toolchains).toEqual({ python: '3.10', go: '1.20', node: '22' });
});

test("a stream's services and platform replace the manifest's", async () => {
  const top = '{ platform: linux/amd64, services: { db: { image: "postgres:17", env: { PORT: 05432 } } } }';
  expect(await load(top)).toMatchObject({
    platform: 'linux/amd64',
    services: { db: { image: 'postgres:17', env: { PORT: '05432' } } },
  });
  const own = await load(top, '{ platform: linux/arm/v7, services: { cache: { command: redis-server } } }');
  expect([own.platform, own.services]).toEqual(['linux/arm/v7', { cache: { command: 'redis-server' } }]);
  expect(await load(top, '{ services: {} }')).not.toHaveProperty('services');
});

test.for([
  ['toolchains: { nodejs: 22 }', 'Did you mean "node"?'],
  ['toolchains: { golang: 1.25 }', 'Did you mean "go"?'],
  ['toolchains: { ruby: 3 }', 'Add it to sandbox.packages'],
  ['toolchains: { dotnet: 9 }', 'use one of node, bun, python, go, rust, java'],
  ['toolchains: { node: v22 }', 'node cannot be "v22". Write a version in numbers alone, such as "22".'],
  ['toolchains: { node: lts }', 'node cannot be "lts". Write a version in numbers alone, such as "22".'],
  ['toolchains: [node]', 'cannot be a list. Write a map with keys from node'],
  ['services: { db: { image: pg, ports: [5432] } }', 'every port of a service is open to its sandbox'],
  ['services: { db: { image: pg, environment: { A: b } } }', 'Did you mean "env"?'],
  ['services: { db: { image: pg, healthcheck: { test: x } } }', 'Give its command as "ready".'],
  ['services: { db: { image: pg, env: [A=b] } }', 'env cannot be a list. Write a map'],
  [
    'services: { db: { command: [redis-server, --save] } }',
    'cannot be a list. Write one shell command as text',
  ],
  ['services: { db: { ready: x } }', 'Write a map with an image or a command.'],
  ['services: { db: postgres }', 'Write a map with keys from image'],
  ['services: { localhost: { image: pg } }', 'other than localhost and sandbox'],
  ['services: { sandbox: { image: pg } }', 'other than localhost and sandbox'],
  ['services: { DB: { image: pg } }', 'lower-case letters'],
  ['platform: amd64', 'Write a platform, such as linux/amd64.'],
  ['devcontainer: { path: x }', 'Write true, false or the path of a devcontainer.json.'],
])('%s is refused', async ([yaml, expected]) => {
  const { problems } = await load(`{ ${yaml} }`).catch((error) => error);
  expect(problems.map(({ message, remedy }) => `${message} ${remedy}`)).toEqual([
    expect.stringContaining(expected),
  ]);
});
