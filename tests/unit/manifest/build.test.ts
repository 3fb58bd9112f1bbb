import { expect, test } from 'vitest';
import { parseManifest } from '../../../src/manifest/loader.js';
import { fingerprintOf } from '../../../src/run/selection.js';
import { tempProject } from '../../support/temp-project.js';

async function parse(manifest) {
  using project = tempProject();
  return await parseManifest(manifest, { root: project.root });
}

test("a stream's build replaces the manifest's, and changing it runs the stream again", async () => {
  const streams = { a: {}, b: { build: 'make' }, c: { build: [] } };

  const { manifest } = await parse({ build: ['npm run build'], streams });

  expect(manifest.streams.map(({ build }) => build)).toEqual([['npm run build'], ['make'], []]);
  expect(new Set(manifest.streams.map(fingerprintOf)).size).toBe(3);
});

test("a stream adds to the manifest's setup and packages, and a Dockerfile's options go with their Dockerfile", async () => {
  const dockerfile = { path: './ci/Dockerfile', context: 'ci/', args: { V: 1 } };
  const streams = {
    a: { setup: 'own', sandbox: { packages: ['g++', 'jq'] } },
    b: { sandbox: { dockerfile: { path: 'Other', context: '.' } } },
  };

  const { manifest } = await parse({ setup: 'shared', sandbox: { dockerfile, packages: 'jq' }, streams });

  const [a, b] = manifest.streams;
  expect([a.setup, b.setup]).toEqual([['shared', 'own'], ['shared']]);
  expect([a.sandbox.packages, b.sandbox.packages]).toEqual([['jq', 'g++'], ['jq']]);
  expect(a.sandbox).toMatchObject({
    dockerfile: 'ci/Dockerfile',
    dockerfileOptions: { context: 'ci', args: { V: '1' } },
  });
  expect([b.sandbox.dockerfile, b.sandbox.dockerfileOptions]).toEqual(['Other', undefined]);
});

test.for([
  ...['jq curl', '--reinstall', 'bash-', 'jq;true', './local.deb', 'lib*'].map((name) => [
    { packages: [name] },
    'one package name',
  ]),
  [{ dockerfile: { context: 'ci' } }, 'a map with a path'],
  [{ dockerfile: { path: 'D', context: '../up' } }, '../up'],
  [{ dockerfile: { path: 'D', tagret: 'a' } }, 'Did you mean "target"'],
])('the sandbox %j is refused', async ([sandbox, message]) => {
  await expect(parse({ sandbox, streams: { a: {} } })).rejects.toThrow(message);
});

test('history is refused beside a visibility that it would undo', async () => {
  const manifest = { sandbox: { history: true }, streams: { a: { sandbox: { visibility: 'declared' } } } };

  await expect(parse(manifest)).rejects.toThrow('The history would reveal');
  manifest.streams.a.sandbox.history = false;
  expect((await parse(manifest)).manifest.streams[0].sandbox.history).toBeUndefined();
});

test.for([
  ['npm test | tail', true],
  ['npm test 2>&1 | tail -n 20', true],
  ['pytest |& tee log.txt', true],
  ['npm test | grep -v noise | head', true],
  ['make\nnpm test |\n  cat\ntrue', true],
  ['npm test || true', true],
  ['npm test; echo done', true],
  ['set -o pipefail; npm test | tail', false],
  ['npm test || exit 1', false],
  ['mkdir -p out; echo 1 > out/version', false],
  ['node cli.js | grep ok', false],
  ['node cli.js | sort | diff - expected.txt', false],
  ['test "$(ls | wc -l)" = 3', false],
  ["grep -E 'a|tail' notes.txt # not | tail", false],
  ['test -e a || catalog', false],
])('%j hides an exit code: %s', async ([command, hides]) => {
  const { warnings } = await parse({ streams: { a: { commands: ['true'], verify: [command] } } });

  expect(warnings).toEqual(hides ? [expect.stringContaining('hides an exit code')] : []);
});
