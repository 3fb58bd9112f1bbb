import { symlinkSync } from 'node:fs';
import { basename } from 'node:path';
import { expect, test, vi } from 'vitest';
import { loadManifest, parseManifest } from '../../../src/manifest/loader.js';
import { tempProject } from '../../support/temp-project.js';

const PLAN = 'Add a login route that returns a signed token for a known user.';

async function load(source, files = {}, options = {}) {
  using project = tempProject(files);
  return await parseManifest(source, { root: project.root, ...options });
}

test('fills in every default', async () => {
  using project = tempProject({
    '.orchex/active/manifest.yaml': 'streams:\n  a:\n    commands: true\n    owns:\n',
  });
  const { manifest, file } = await loadManifest(project.root);
  expect(file).toBe(project.path('.orchex/active/manifest.yaml'));
  expect(manifest).toMatchObject({
    feature: basename(project.root),
    execution: { concurrency: 3, delayMs: 0, allowHandover: false, combinedCheck: true },
    selfHealing: { enabled: true, maxAttempts: 3, strategies: ['fix_syntax', 'update_imports'] },
    streams: [
      {
        name: 'a',
        owns: [],
        commands: ['true'],
        timeoutMs: 600_000,
        maxRetries: 0,
        retryDelayMs: 1000,
        retryBackoff: 2,
        sandbox: {
          cpus: 1,
          memoryBytes: 2 * 1024 ** 3,
          pids: 512,
          diskBytes: 10 * 1024 ** 3,
          network: { allow: [] },
        },
      },
    ],
  });
  expect(JSON.parse(JSON.stringify(manifest))).toStrictEqual(manifest);
});

test('a map, a list, anchors, JSON and an object mean the same', async () => {
  const data = {
    feature: 'f',
    streams: [
      { id: 'b', deps: ['a'], timeoutMs: 5, verify: ['npm test'] },
      { id: 'a', timeout: 9, verify: 'npm test' },
    ],
  };
  const yaml = `
x-base: &base { verify: npm test, timeout: 9 }
feature: f
created: 2026-02-05T10:00:00Z
streams:
  b: { timeout: 5, <<: *base, deps: a, rollbackOn: error }
  a: *base`;
  const expected = await load(data);
  expect(expected.manifest.streams.map(({ id, timeoutMs }) => [id, timeoutMs])).toEqual([
    ['a', 9],
    ['b', 5],
  ]);
  expect((await load(yaml)).manifest).toEqual(expected.manifest);
  expect(await load(JSON.stringify(data, null, '\t'))).toEqual(expected);
});

test('keeps ids as typed and in order', async () => {
  const { manifest } = await load(
    'streams:\n  20:\n  1.10:\n  007:\n  3: { deps: [1.10, 007] }\n  constructor:\n',
  );
  expect(manifest.streams.map(({ id }) => id)).toEqual(['20', '1.10', '007', '3', 'constructor']);
  expect(manifest.streams[3].deps).toEqual(['1.10', '007']);
});

const SAVED = 'streams:\r\n  a:\r\n    plan: |\r\n      café\r\n      😀\r\n';
test.each([
  ['UTF-8 with a mark', Buffer.from(`\uFEFF${SAVED}`)],
  ['CR', Buffer.from(SAVED.replaceAll('\n', ''))],
  ['UTF-16', Buffer.from(`\uFEFF${SAVED}`, 'utf16le')],
  ['UTF-16 without a mark', Buffer.from(SAVED, 'utf16le')],
  ['big-endian UTF-16', Buffer.from(SAVED, 'utf16le').swap16()],
])('reads %s', async (_, bytes) => {
  using project = tempProject({ 'orchex.yaml': bytes });
  expect((await loadManifest(project.root)).manifest.streams[0].plan).toBe('café\n😀\n');
});

test('names the line that is not UTF-8, and a missing file', async () => {
  using project = tempProject({ 'old.yaml': Buffer.from(SAVED, 'latin1') });
  await expect(loadManifest(project.root, 'old.yaml')).rejects.toThrow(
    /^old.yaml:4: .*Save the file as UTF-8/,
  );
  await expect(loadManifest(project.root, 'gone.yaml')).rejects.toThrow('gone.yaml: There is no such file');
  await expect(loadManifest(project.root)).rejects.toThrow('There is no manifest here');
});

test.each([
  ['.\\src\\\\a.ts', ['src/a.ts']],
  ['./', ['**']],
  ['{src,lib.d}', ['src/', 'lib.d/']],
  ['Makefile', ['Makefile']],
  ['new', ['new', 'new/']],
  ['new/', ['new/']],
  ['src/*', ['src/*']],
])('normalises %s', async (owns, expected) => {
  const { manifest } = await load(
    { streams: { a: { owns } } },
    { 'src/a.ts': '', 'lib.d/a': '', Makefile: '' },
  );
  expect(manifest.streams[0].owns).toEqual(expected);
});

test("a stream's sandbox replaces values, merges env and cannot unhide", async () => {
  const { manifest } = await load(`
model: anthropic/some-model
sandbox: { image: "a:1", memory: 512MB, env: { A: 1, B: 1 }, hide: "*.key", network: { allow: npm } }
streams:
  a: { provider: openai, sandbox: { dockerfile: ./Dockerfile, env: { B: 2.0, C: }, hide: x/, network: { allow: [] } } }
  b: { sandbox: { hide: [] } }`);
  const [a, b] = manifest.streams;
  expect(a.sandbox).toMatchObject({
    dockerfile: 'Dockerfile',
    memoryBytes: 512 * 1024 ** 2,
    env: { A: '1', B: '2.0', C: '' },
    hide: ['*.key', '*.key/', 'x', 'x/'],
    network: { allow: [] },
  });
  expect([a.sandbox.image, a.model, b.model]).toEqual([undefined, undefined, 'anthropic/some-model']);
  expect(b.sandbox).toMatchObject({ image: 'a:1', hide: ['*.key', '*.key/'], network: { allow: ['npm'] } });
});

test('follows no link', async () => {
  using outside = tempProject({ 'big.txt': 'x'.repeat(1e6), 'm.yaml': 'streams: { a: }' });
  using project = tempProject({ 'src/a.ts': '' });
  symlinkSync(outside.root, project.path('out'));
  symlinkSync('src', project.path('in'));
  symlinkSync(outside.path('m.yaml'), project.path('orchex.yaml'));
  const parse = (a) => parseManifest({ streams: { a } }, { root: project.root });
  await expect(parse({ reads: 'out/big.txt' })).rejects.toThrow('leaves the project through the link "out"');
  await expect(parse({ sandbox: { hide: 'in/a.ts' } })).rejects.toThrow('Name the real path, "src/a.ts"');
  await expect(loadManifest(project.root)).rejects.toThrow('orchex.yaml is a link');
  const { manifest } = await parse({ plan: PLAN, owns: ['out', '**'], reads: 'in/a.ts' });
  expect(manifest.streams[0].owns).toEqual(['out', '**']);
});

test('gives advice only where it applies', async () => {
  const five = (folder) => [1, 2, 3, 4, 5].map((n) => `${folder}/${n}.ts`);
  const { warnings } = await load({
    streams: {
      good: { plan: PLAN, owns: ['a', 'b', 'c', 'd'], verify: 'npm test' },
      poor: { plan: 'Make it work', owns: five('x'), reads: five('y') },
      checked: { plan: PLAN, owns: ['g'], checks: 'auto' },
      comma: { plan: PLAN, owns: 'e.ts, f.ts', verify: 'npm test' },
    },
  });
  const expected = ['owns 5', 'reads 5', 'has a vague plan', 'has no verify'];
  expect(warnings).toEqual([
    ...expected.map((text) => expect.stringContaining(`"poor" ${text}`)),
    expect.stringContaining('"e.ts, f.ts" as one path'),
  ]);
});

test('weighs visible text files against the context window', async () => {
  const big = 'x'.repeat(30_000);
  const files = {
    '.gitignore': 'dist/\n',
    'src/.gitignore': '*.log\n',
    'src/a.ts': big,
    'src/a.log': big,
    'src/a.png': `\0${big}`,
    'dist/a.js': big,
    'node_modules/a/a.js': big,
    'secret.txt': big,
  };
  const streams = {
    all: { plan: PLAN, owns: '**', verify: 'true', sandbox: { hide: 'secret.txt' } },
    small: { plan: PLAN, reads: '.gitignore' },
  };
  const contextWindow = vi.fn(async () => 10_000);
  expect((await load({ streams }, files, { contextWindow })).warnings.join()).toContain('75% of its context');
  expect(contextWindow).toHaveBeenCalledTimes(1);
  const tight = { contextWindow: () => 8300 };
  expect((await load({ streams }, files, tight)).warnings.join()).toContain('90% of its context');
  const reading = { all: { ...streams.all, owns: [], reads: ['**'] } };
  await expect(load({ streams: reading }, files, tight)).rejects.toThrow('90% of its context');
  expect((await load({ streams }, files)).warnings.join()).not.toContain('context');
});
