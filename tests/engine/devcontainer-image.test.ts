import { expect, test } from 'vitest';
import { buildContext, buildImage } from '../../src/sandbox/docker/images/build.js';
import { devcontainerImage } from '../../src/sandbox/docker/images/devcontainer.js';
import { findImage } from '../../src/sandbox/docker/images/image.js';
import { busyboxImage, testEngine, testEnv } from '../support/test-images.js';

const engine = await testEngine();
const options = { env: testEnv(), onProgress() {} };
const SETTINGS = { path: '.devcontainer.json', features: [], installOrder: [], integrity: {}, env: {} };

async function imageWith(name, lines) {
  const tag = `orchex-sandbox/test-devcontainer:${name}`;
  const context = await buildContext({ Dockerfile: `FROM ${await busyboxImage(engine)}\n${lines}` });
  await buildImage(engine, { title: name, tag, context, dockerfile: 'Dockerfile' }, options);
  return findImage(engine, tag);
}

test("an image's label adds variables and commands below the file's, and its other fields are named", async () => {
  const label = [
    {
      id: 'a',
      remoteUser: 'dev',
      privileged: true,
      postCreateCommand: 'second',
      containerEnv: { A: '1', B: '1' },
    },
    { onCreateCommand: ['first'], remoteEnv: { B: '${containerEnv:A}2', C: '${localEnv:HOME:none}' } },
  ];
  const base = await imageWith(
    'label',
    `ENV PATH=/bin\nLABEL devcontainer.metadata='${JSON.stringify(label)}'`,
  );
  const warnings = [];
  const env = { PATH: '/opt/${containerEnv:A}:${containerEnv:PATH}', D: '${containerEnv:UNSET:d}' };
  const onWarning = (message) => warnings.push(message);
  const { image, complete } = await devcontainerImage(
    engine,
    base,
    { ...SETTINGS, env },
    { ...options, onWarning },
  );

  expect(image).toMatchObject({ id: base.id, user: 'dev' });
  expect(complete({ env: {} })).toEqual({
    env: { A: '1', B: '12', C: 'none', D: 'd', PATH: '/opt/1:/bin' },
    setup: ["'first'", "sh -c 'second'"],
  });
  expect(warnings).toEqual([
    expect.stringMatching(/label .* ignored: privileged\.$/),
    expect.stringMatching(/not set: HOME\.$/),
  ]);
});

test('a label that is not JSON is named', async () => {
  const base = await imageWith('broken', "LABEL devcontainer.metadata='[{'");
  await expect(devcontainerImage(engine, base, SETTINGS, options)).rejects.toThrow(
    /label devcontainer\.metadata.* is not valid JSON/,
  );
});
