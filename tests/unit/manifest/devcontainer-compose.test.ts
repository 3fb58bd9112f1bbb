import { expect, test } from 'vitest';
import { expandShellStyle } from '../../../src/manifest/devcontainer/variables.js';
import { devcontainerProject, loadDevcontainer } from '../../support/devcontainer.js';

const CONFIG = { dockerComposeFile: 'compose.yaml', service: 'app' };
const load = (yaml, { config, files, manifest } = {}) =>
  loadDevcontainer({ ...CONFIG, ...config }, { '.devcontainer/compose.yaml': yaml, ...files }, manifest);

test('the named service is the image, and the others start beside it in the order of depends_on', async () => {
  const yaml = `
x-env: &env { USER: test, PORT: 5432 }
services:
  app:
    build: { context: .., dockerfile: .devcontainer/Dockerfile, args: [V=1, HOST_ONLY], target: dev, ssh: [a] }
    platform: linux/amd64
    user: dev
    environment: ["URL=pg://db/\${NAME:-test}?a=$$1"]
    volumes: [..:/app:cached, /var/run/docker.sock:/var/run/docker.sock]
  Queue:
    image: queue
    depends_on: { db: { condition: service_healthy } }
    command: run --name "a $$b" ;
    healthcheck: { test: [CMD, ping, a b] }
  db:
    image: postgres:17
    environment: { <<: *env, TRUST: true }
    ports: ["5432:5432"]
    healthcheck: { test: [CMD-SHELL, pg_isready -U $$USER] }
  tools: { image: tools, profiles: [debug] }
  worker: { build: . }
  sandbox: { image: a }
volumes: { data: }`;
  const { sandbox, warnings } = await load(yaml, { files: { '.devcontainer/Dockerfile': '' } });
  expect(sandbox).toMatchObject({
    dockerfile: '.devcontainer/Dockerfile',
    platform: 'linux/amd64',
    env: { URL: 'pg://db/test?a=$1' },
    devcontainer: { containerUser: 'dev' },
  });
  expect(sandbox.dockerfileOptions).toEqual({ args: { V: '1' }, target: 'dev' });
  expect(Object.entries(sandbox.services)).toEqual([
    [
      'db',
      {
        image: 'postgres:17',
        env: { USER: 'test', PORT: '5432', TRUST: 'true' },
        ready: 'pg_isready -U $USER',
      },
    ],
    ['queue', { image: 'queue', command: "run --name 'a $b' ';'", ready: "ping 'a b'" }],
  ]);
  expect(warnings).toContain(
    'ignored: volumes, services.app.volumes, services.app.build.ssh, services.db.ports.',
  );
  expect(warnings).toContain('not set: NAME, HOST_ONLY.');
  expect(warnings).toMatch(/"worker" is not started.*\n.*"sandbox" is not started/);
});

test('later files override earlier ones, and paths start at the first', async () => {
  const files = {
    'compose.yaml': `services:
  app: { extends: { file: base/compose.yaml, service: base }, environment: [B=2], depends_on: [db] }
  db: { build: ., image: old, command: [a], environment: { OLD: 1 } }
  unused: { image: unused }`,
    'base/compose.yaml': 'services: { base: { build: ., environment: { A: 1, B: 1 } } }',
    'base/Dockerfile': '',
  };
  const override = `services:
  app: { environment: { C: 3 }, build: { target: dev } }
  db: { build: !reset null, image: new, command: [b], environment: !override [NEW=1] }`;
  const config = { dockerComposeFile: ['../compose.yaml', 'compose.yaml'], runServices: [] };
  const { sandbox } = await load(override, { config, files });
  expect(sandbox).toMatchObject({
    dockerfile: 'base/Dockerfile',
    dockerfileOptions: { context: 'base', target: 'dev' },
    env: { A: '1', B: '2', C: '3' },
  });
  expect(sandbox.services).toEqual({ db: { image: 'new', command: 'b', env: { NEW: '1' } } });
});

test('a .env file is read only where git tracks it and include names it', async () => {
  using project = devcontainerProject(
    CONFIG,
    {
      '.devcontainer/compose.yaml': 'services: { app: { image: "a:${TAG:-1}", env_file: [.env, gone.env] } }',
      '.devcontainer/.env': 'TAG=2\nPASSWORD="secret"',
    },
    { git: true },
  );
  const withheld = await project.load();
  expect([withheld.sandbox.image, withheld.sandbox.env]).toEqual(['a:1', {}]);
  expect(withheld.warnings).toMatch(/\.devcontainer\/\.env is a \.env file.*sandbox\.include/);

  const manifest = { sandbox: { include: '.devcontainer/.env' } };
  expect((await project.load(manifest)).sandbox).toMatchObject({ image: 'a:2', env: { PASSWORD: 'secret' } });
  project.git('rm', '-q', '--cached', '.devcontainer/.env');
  expect((await project.load(manifest)).sandbox.env).toEqual({});
});

test('env_file brings in no file that stays out of sandboxes', async () => {
  const yaml = 'services: { app: { image: a, env_file: [../.npmrc, mine, hidden, ../../up, shared] } }';
  const files = {
    '.devcontainer/compose.yaml': yaml,
    '.npmrc': '_authToken=1',
    '.devcontainer/hidden': 'HIDDEN=1',
    '.devcontainer/shared': 'SHARED=1',
  };
  using project = devcontainerProject(CONFIG, files, { git: true });
  project.write('.git/info/exclude', 'mine');
  project.write('.devcontainer/mine', 'MINE=1');
  const { sandbox, warnings } = await project.load({ sandbox: { hide: '**/hidden' } });
  expect(sandbox.env).toEqual({ SHARED: '1' });
  expect(warnings).toMatch(/file of logins.*git-ignored.*is hidden.*outside the project/s);
});

test("the manifest's image and services replace those that could not be used", async () => {
  const yaml = 'services: { app: { build: ../.. }, db: { image: "${DB}" } }';
  const { sandbox } = await load(yaml, { manifest: { sandbox: { image: 'own', services: {} } } });
  expect([sandbox.image, sandbox.services]).toEqual(['own', undefined]);
});

test.for([
  ['services: { web: { image: a } }', 'has no service "app". Use one of web.'],
  ['', 'has no service "app". Add it'],
  ['services: [', 'is not valid YAML'],
  ['services: &a { app: { image: a, labels: *a } }', 'is not valid YAML'],
  ['services: [app]', 'wrong value for services. Write a map.'],
  ['services: { app: { image: a, environment: A=b } }', 'services.app.environment. Write a map, or a list'],
  ['services: { app: { image: a, depends_on: [gone] } }', 'has no service "gone"'],
  ['services: { app: { extends: app } }', 'extends itself'],
  ['services: { app: {} }', 'is not an image name'],
  ['services: { app: { build: "https://example.test/repo.git" } }', "outside the project's files"],
  ['services: { app: { build: { dockerfile_inline: FROM a } } }', 'Move it to a file'],
])('%j is refused', async ([yaml, expected]) => {
  expect((await load(yaml)).refusal).toContain(expected);
});

test.for([
  ['$A ${A} $$A ${NONE}.', 'a a $A .'],
  ['${EMPTY:-x} ${EMPTY-x} ${NONE-x} ${NONE:?why}', 'x  x '],
  ['${NONE:-${A:+<${A}>}} {}', '<a> {}'],
  ['${A', '${A'],
  ['${A:-open', '${A:-open'],
])('%s expands to %j', ([text, expected]) => {
  expect(expandShellStyle(text, (name) => ({ A: 'a', EMPTY: '' })[name])).toBe(expected);
});
