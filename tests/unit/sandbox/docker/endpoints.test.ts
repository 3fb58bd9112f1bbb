import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { cacheDirectory, stateDirectory } from '../../../../src/core/directories.js';
import { EnvironmentError } from '../../../../src/core/errors.js';
import { systemProgramEnv } from '../../../../src/core/processes.js';
import { connectEngine } from '../../../../src/sandbox/docker/engine/connect.js';
import { chosenEndpoint, usualEndpoints } from '../../../../src/sandbox/docker/engine/endpoints.js';
import {
  privateEngineLayout,
  privateEngineObstacle,
} from '../../../../src/sandbox/docker/engine/private-engine.js';
import { tempProject } from '../../../support/temp-project.js';

const idOf = (name) => createHash('sha256').update(name).digest('hex');
const context = (name, Host) => ({
  [`.docker/contexts/meta/${idOf(name)}/meta.json`]: JSON.stringify({ Endpoints: { docker: { Host } } }),
});
const connect = (env) => connectEngine({ env, onProgress() {} });

test('DOCKER_HOST beats DOCKER_CONTEXT, which beats the active context', async () => {
  using home = tempProject({
    '.docker/config.json': '{"currentContext":"active"}',
    ...context('active', 'unix:///active.sock'),
    ...context('named', 'tcp://localhost:2376'),
    [`.docker/contexts/tls/${idOf('named')}/docker/ca.pem`]: '',
  });
  const choose = (env) => chosenEndpoint({ HOME: home.root, ...env });

  expect(await choose({})).toMatchObject({ host: 'unix:///active.sock', tls: undefined });
  expect(await choose({ DOCKER_CONTEXT: 'named' })).toMatchObject({
    host: 'tcp://localhost:2376',
    tls: { verify: true },
  });
  expect(await choose({ DOCKER_CONTEXT: 'named', DOCKER_HOST: 'localhost:1' })).toMatchObject({
    host: 'tcp://localhost:1',
  });
  expect(await choose({ DOCKER_CONTEXT: 'default' })).toBeUndefined();
});

test('the sockets of Desktop, Colima, rootless Docker and Podman are found', () => {
  const sockets = [
    'run/docker.sock',
    '.docker/run/docker.sock',
    '.colima/default/docker.sock',
    'run/podman/podman.sock',
  ];
  using home = tempProject(Object.fromEntries(sockets.map((path) => [path, ''])));
  const hosts = usualEndpoints({ HOME: home.root, XDG_RUNTIME_DIR: home.path('run') }).map(
    ({ host }) => host,
  );
  expect(hosts.filter((host) => host.includes(home.root))).toEqual(
    sockets.map((path) => `unix://${home.path(path)}`),
  );
});

test('an engine that the user named is never replaced by another', async () => {
  using home = tempProject();
  const dead = `unix://${home.path('none.sock')}`;
  for (const [path, text] of Object.entries(context('dead', dead))) home.write(path, text);

  for (const [env, message] of [
    [{ DOCKER_HOST: dead }, /none\.sock, which DOCKER_HOST names/],
    [{ DOCKER_CONTEXT: 'dead' }, /which the Docker context "dead" names/],
    [{ DOCKER_CONTEXT: 'absent' }, /Cannot find the Docker context "absent"/],
    [{ DOCKER_HOST: 'ftp://me:hunter2@localhost' }, /ftp:\/\/me@localhost.*the address should be/],
  ]) {
    const error = await connect({ HOME: home.root, ...env }).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(EnvironmentError);
    expect(error.message).toMatch(message);
  }
});

test('a broken config.json is named, and not quoted', async () => {
  using home = tempProject({ '.docker/config.json': '{"auths": hunter2' });
  await expect(chosenEndpoint({ HOME: home.root })).rejects.toThrow(
    /^\S+config\.json is not valid JSON\. Repair or remove it\.$/,
  );
});

test('a private engine is refused when forbidden, and beside a dockerd with a bridge', () => {
  const daemon = (args, sharesOurNetwork) => [{ pid: 7, args, sharesOurNetwork }];
  const alone = privateEngineObstacle({}, []);
  expect(privateEngineObstacle({ ORCHEX_PRIVATE_ENGINE: 'false' }, [])).toMatch(/ORCHEX_PRIVATE_ENGINE/);
  expect(privateEngineObstacle({}, daemon([], true))).toContain(alone ?? 'pid 7');
  expect(privateEngineObstacle({}, daemon(['--bridge=none'], true))).toBe(alone);
  expect(privateEngineObstacle({}, daemon([], false))).toBe(alone);
});

test("the private engine's socket path is short however deep the state directory is", () => {
  expect(privateEngineLayout({ XDG_STATE_HOME: '/deep'.repeat(50) }).host.length).toBeLessThan(70);
});

test("system programs get proxies, but no keys and none of a project's programs", () => {
  const env = systemProgramEnv({
    ANTHROPIC_API_KEY: 'k',
    https_proxy: 'p',
    PATH: '/app/node_modules/.bin:.:/opt/bin',
  });
  expect(env).toEqual({ https_proxy: 'p', PATH: expect.stringMatching(/^\/opt\/bin:\/usr/) });
});

test('user directories follow our variables, then XDG, then the home directory', () => {
  expect(cacheDirectory({ ORCHEX_CACHE_DIR: '/c', XDG_CACHE_HOME: '/x' })).toBe('/c');
  expect(cacheDirectory({ XDG_CACHE_HOME: '/x', HOME: '/h' })).toBe('/x/orchex-sandbox');
  expect(cacheDirectory({ XDG_CACHE_HOME: 'relative', HOME: '/h' })).toBe('/h/.cache/orchex-sandbox');
  expect(stateDirectory({ HOME: '/h' })).toBe('/h/.local/state/orchex-sandbox');
});
