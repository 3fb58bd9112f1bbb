import { execFileSync } from 'node:child_process';
import { symlinkSync } from 'node:fs';
import { basename } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { wireStreamSchema } from '../../../src/remote/wire-attempt.js';
import { DEFAULT_POLICY, policyRefusals } from '../../../src/server/policy.js';
import { CONFIG, devcontainerProject, loadDevcontainer as load } from '../../support/devcontainer.js';

const IMAGE = '{"image": "a"}';
const DOCKERFILE = { '.devcontainer/Dockerfile': 'FROM a' };
const FEATURE = 'registry.test/features/node:1';

describe('finding the file', () => {
  test.for([CONFIG, '.devcontainer.json', '.devcontainer/only/devcontainer.json'])('%s', async (path) => {
    const { sandbox } = await load(undefined, { [path]: IMAGE });
    expect(sandbox).toMatchObject({ image: 'a', devcontainer: { path } });
  });

  test('several are listed, and naming the file or its folder settles it', async () => {
    const [a, b] = ['.devcontainer/a/devcontainer.json', '.devcontainer/b/devcontainer.json'];
    using project = devcontainerProject(undefined, { [a]: IMAGE, [b]: '{"image": "b"}' });
    expect((await project.load()).refusal).toContain(`several dev containers: ${a}, ${b}.`);
    expect((await project.load({ sandbox: { devcontainer: a } })).sandbox.image).toBe('a');
    expect((await project.load({ sandbox: { devcontainer: '.devcontainer/b/' } })).sandbox.image).toBe('b');
  });

  test('it is never used unasked, and a stream can turn it off', async () => {
    using project = devcontainerProject('not even JSON');
    for (const manifest of [
      { sandbox: { devcontainer: undefined } },
      { own: { sandbox: { devcontainer: false } } },
    ])
      expect((await project.load(manifest)).sandbox).not.toHaveProperty('devcontainer');
  });

  test('a link is followed only inside the project', async () => {
    using outside = devcontainerProject(IMAGE);
    using project = devcontainerProject(undefined, {
      'ci/devcontainer.json': '{"dockerFile": "D"}',
      'ci/D': '',
    });
    symlinkSync('ci', project.path('.devcontainer'));
    symlinkSync(outside.path(CONFIG), project.path('out.json'));
    symlinkSync('loop', project.path('loop'));
    expect((await project.load()).sandbox).toMatchObject({
      dockerfile: 'ci/D',
      dockerfileOptions: { context: 'ci' },
    });
    expect((await project.load({ sandbox: { devcontainer: 'out.json' } })).refusal).toContain(
      'leaves the project',
    );
    expect((await project.load({ sandbox: { devcontainer: 'loop' } })).refusal).toContain('form a loop');
  });

  test('a file that stays out of sandboxes is not read, until the manifest lets it in', async () => {
    using project = devcontainerProject(IMAGE, { '.gitignore': '.devcontainer/' });
    expect((await project.load()).refusal).toMatch(/is git-ignored.*sandbox\.include/);
    const include = ['.devcontainer/'];
    expect((await project.load({ sandbox: { include } })).sandbox.image).toBe('a');
    expect((await project.load({ sandbox: { include, hide: '.devcontainer' } })).refusal).toContain(
      'is hidden',
    );
  });
});

test.for([
  [undefined, 'The project has no dev container'],
  ['', 'devcontainer.json:1 is not valid JSON'],
  ['{\n"image": "a"\n"name": "b"}', 'devcontainer.json:3 is not valid JSON: comma expected.'],
  ['['.repeat(100_000), 'nested too deeply'],
  ['[]', 'has a wrong value. Write a map.'],
  [{ image: 5 }, 'wrong value for image. Write text.'],
  [{ image: 'node:${localEnv:TAG}' }, '"node:", which is not an image name'],
  [{ containerEnv: ['A=b'] }, 'wrong value for containerEnv. Write a map.'],
  [{ postCreateCommand: 5 }, 'wrong value for postCreateCommand. Write a command'],
  [{ hostRequirements: { memory: 'lots' } }, 'hostRequirements.memory. Write a size'],
  [{ build: { dockerfile: 'Gone' } }, '".devcontainer/Gone", and there is no such file'],
  [{ build: { dockerfile: 'Dockerfile', context: '../..' } }, "outside the project's files"],
  [{ build: { dockerfile: '/etc/passwd' } }, "outside the project's files"],
  [{ build: { dockerfile: '../.git/config' } }, "outside the project's files"],
  [{ build: { dockerfile: 'Dockerfile', context: 'Dockerfile' } }, 'is not a folder'],
  [{ build: { dockerfile: 'Dockerfile', target: 'a b' } }, 'cannot be "a b"'],
  [{ features: { 'owner/repo/name': {} } }, 'does not name a feature'],
  [{ features: { 'http://plain.test/a.tgz': {} } }, 'does not name a feature'],
  [{ features: { './gone': {} } }, 'gone/devcontainer-feature.json", and there is no such file'],
  [{ features: { '../../up': {} } }, "outside the project's files"],
])('bad input %# is refused', async ([config, expected]) => {
  expect((await load(config, DOCKERFILE)).refusal).toContain(expected);
});

test.for([
  [{ build: { dockerfile: 'Dockerfile' } }, { context: '.devcontainer' }],
  [{ dockerFile: 'Dockerfile', context: '..' }, undefined],
  [{ build: { dockerfile: '.\\Dockerfile', context: '${localWorkspaceFolder}' } }, undefined],
  [
    {
      build: {
        dockerfile: 'Dockerfile',
        context: '../',
        target: 'dev',
        args: { V: 3, UID: '${localEnv:UID}' },
      },
    },
    { target: 'dev', args: { V: '3' } },
  ],
])('the Dockerfile of %j', async ([config, options]) => {
  const { sandbox } = await load(config, DOCKERFILE);
  expect([sandbox.dockerfile, sandbox.dockerfileOptions]).toEqual(['.devcontainer/Dockerfile', options]);
});

test('every ignored field is named, in a file with comments and trailing commas', async () => {
  const { warnings, setup } = await load(
    `\uFEFF// A comment.\r\n{ "$schema": "x", "name": "n", "initializeCommand": "touch host", "privileged": true, /* */
    "mounts": [], "runArgs": [], "postStartCommand": "serve", "imgae": "a", "containerEnv": { "a.b": "c" },
    "build": { "dockerfile": "Dockerfile", "options": [], }, "hostRequirements": { "gpu": true }, "service": "s", }`,
    DOCKERFILE,
  );
  expect(setup).toEqual([]);
  expect(warnings).toBe(
    `${CONFIG}: These fields are ignored: name, initializeCommand, privileged, mounts, runArgs, postStartCommand, ` +
      'imgae, service, build.options, hostRequirements.gpu, containerEnv.a.b.',
  );
});

test("variables are merged, and none comes from the host's", async () => {
  vi.stubEnv('HOST_SECRET', 'secret');
  using project = devcontainerProject({
    containerEnv: {
      TOKEN: '${localEnv:HOST_SECRET}',
      URL: '${env:HOST_SECRET:http://db:1}',
      PATH: '/a:$PATH',
      GONE: 'x',
      EMPTY: '',
      WHERE: '${containerWorkspaceFolder} ${localWorkspaceFolderBasename} ${other}',
    },
    remoteEnv: { PATH: '${containerEnv:PATH}:/b', COPY: '${containerEnv:URL}/x', GONE: null },
  });
  const { sandbox, warnings } = await project.load();
  vi.unstubAllEnvs();
  expect(sandbox.env).toEqual({
    URL: 'http://db:1',
    EMPTY: '',
    WHERE: `/workspace ${basename(project.root)} \${other}`,
    COPY: 'http://db:1/x',
  });
  expect(sandbox.devcontainer.env).toEqual({ PATH: '/a:${containerEnv:PATH}:/b' });
  expect(warnings).toContain('count as not set: HOST_SECRET.');
});

test('lifecycle commands run in order, and the words of a list stay text', async () => {
  const { setup } = await load({
    workspaceFolder: '/workspace',
    postCreateCommand: {
      a: 'echo "$0" \'a  b\'',
      b: ['printf', '%s\\n', "$(echo no) it's ${containerEnv:X}"],
      c: '',
    },
    updateContentCommand: ['echo', 2],
    onCreateCommand: 'echo ${containerEnv:X} ${containerEnv:Y:none}',
  });
  const output = execFileSync('sh', ['-c', setup.slice(1).join('\n')], {
    env: { X: '1  2', PATH: process.env.PATH },
  });
  expect(String(output).split('\n')).toEqual(['1 2 none', '2', 'sh a  b', "$(echo no) it's 1  2", '']);
});

test("commands start in the dev container's folder, whose path leads to the workspace", async () => {
  const config = {
    workspaceMount: 'source=${localWorkspaceFolder},target=/repo,type=bind',
    workspaceFolder: '/repo/web',
    postCreateCommand: 'ls ${containerWorkspaceFolder}',
  };
  expect((await load(config, { 'web/a': '' })).setup).toEqual([
    expect.stringContaining("ln -s /workspace '/repo'"),
    expect.stringContaining('sudoers'),
    "cd 'web' && sh -c 'ls /workspace/web'",
  ]);
});

test("the manifest's own keys win", async () => {
  using project = devcontainerProject({
    image: 'a',
    containerEnv: { A: 'file', B: 'file' },
    hostRequirements: { cpus: 4, memory: '8gb', storage: '1gb' },
    workspaceFolder: '/workspace',
    postCreateCommand: ['file'],
  });
  const plain = await project.load({ own: { setup: 'stream' } });
  expect(plain.sandbox).toMatchObject({ cpus: 4, memoryBytes: 8 * 2 ** 30, diskBytes: 10 * 2 ** 30 });
  expect(plain.setup.slice(1)).toEqual(["'file'", 'stream']);

  const sandbox = { dockerfile: 'Dockerfile', env: { A: 'manifest' }, cpus: 1 };
  const own = await project.load({ sandbox, setup: [], own: { sandbox: { memory: '1g' } } });
  expect(own.sandbox).toMatchObject({ ...sandbox, env: { A: 'manifest', B: 'file' }, memoryBytes: 2 ** 30 });
  expect([own.sandbox.image, own.setup]).toEqual([undefined, []]);
  expect(own.warnings).toContain("The manifest's setup replaces these: postCreateCommand.");
});

test("features and their lockfile reach a server whole, and need the policy's grant", async () => {
  const integrity = `sha256:${'a'.repeat(64)}`;
  const stream = await load(
    {
      features: { [FEATURE]: { yarn: false }, golang: '1.25', 'registry.test/off/x': false },
      remoteUser: 'dev',
    },
    { '.devcontainer/devcontainer-lock.json': JSON.stringify({ features: { [FEATURE]: { integrity } } }) },
  );
  expect(wireStreamSchema.parse(stream).sandbox.devcontainer).toEqual({
    path: CONFIG,
    features: [
      { reference: FEATURE, options: { yarn: 'false' } },
      { reference: 'golang', options: { version: '1.25' } },
    ],
    installOrder: [],
    integrity: { [FEATURE]: integrity },
    env: {},
    remoteUser: 'dev',
  });
  expect(policyRefusals(stream, DEFAULT_POLICY)).toEqual([expect.stringMatching(/feature.*"dockerfile"/)]);
  expect(policyRefusals(stream, { ...DEFAULT_POLICY, dockerfile: true })).toEqual([]);
  expect(policyRefusals(await load(IMAGE), DEFAULT_POLICY)).toEqual([expect.stringContaining('"images"')]);
});
