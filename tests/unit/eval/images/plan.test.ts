import { expect, test } from 'vitest';
import { recipeFromConfig } from '../../../../src/eval/images/install-config.js';
import { builtImagesNote, builtName } from '../../../../src/eval/images/naming.js';
import { checkImageOptions, planImage } from '../../../../src/eval/images/plan.js';
import { readEnvironment, readRequirements } from '../../../../src/eval/images/python-steps.js';
import { tempProject } from '../../../support/temp-project.js';

const OFFICIAL = 'swebench/sweb.eval.x86_64.pallets_1776_flask-1:latest';
const record = (fields = {}) => ({
  id: 'pallets__flask-1',
  repo: 'pallets/flask',
  baseCommit: 'abc',
  version: '2.3',
  image: OFFICIAL,
  ...fields,
});
const recipeOf = (repo, version, evalScript?) =>
  planImage(record({ repo, version, evalScript }), {}).build.recipe;
const filesOf = (files) => ({ read: async (path) => files[path] });

test.each([
  [{}, OFFICIAL, 'missing'],
  [{ arch: 'arm64' }, 'swebench/sweb.eval.arm64.pallets_1776_flask-1:latest', 'missing'],
  [
    { namespace: 'mirror:5000/a', tag: 'v2' },
    'mirror:5000/a/sweb.eval.x86_64.pallets_1776_flask-1:v2',
    'missing',
  ],
  [{ namespace: 'none' }, 'sweb.eval.x86_64.pallets__flask-1:latest', 'absent'],
  [{ namespace: '' }, 'sweb.eval.x86_64.pallets__flask-1:latest', 'absent'],
  [{ forceRebuild: true }, 'sweb.eval.x86_64.pallets__flask-1:latest', 'always'],
])('%o names the same image whether or not the record states it', (options, image, when) => {
  for (const stated of [OFFICIAL, undefined])
    expect(planImage(record({ image: stated }), options)).toMatchObject({ image, build: { when } });
});

test("a flag changes only its own part of a record's name", () => {
  const image = 'localhost:5000/mine/sweb.eval.arm64.a_1776_b-1:v1';
  expect(planImage(record({ image }), { tag: 'v2' }).image).toBe(image.replace('v1', 'v2'));
});

test('another name is kept, gets no recipe, and each flag says so', () => {
  const own = record({ id: 'own', image: 'example/own:1' });
  const options = { namespace: 'none', arch: 'arm64', tag: 'v2' };
  expect(planImage(own, options)).toEqual({ image: 'example/own:1' });
  expect(checkImageOptions([record(), own], options, false)).toEqual(
    ['--namespace', '--arch', '--image-tag'].map((flag) =>
      expect.stringMatching(`^${flag} has no effect on 1 record .*: own\\.`),
    ),
  );
  expect(checkImageOptions([own], {}, false)).toEqual([]);
});

test("a task folder's Dockerfile is built whatever the image is called", () => {
  using dataset = tempProject({ 'tasks/own/Dockerfile': 'FROM scratch\n' });
  const own = record({ id: 'own', image: 'example/own:1' });
  const options = { namespace: 'none', dataset: dataset.root };
  expect(planImage(own, options).build).toMatchObject({ when: 'absent', folder: dataset.path('tasks/own') });
  expect(checkImageOptions([own], options, false)).toEqual([]);
});

test('building is refused on a server, and beside a namespace', () => {
  expect(() => checkImageOptions([], { forceRebuild: true }, true)).toThrow('A server builds no images');
  expect(() => checkImageOptions([], { forceRebuild: true, namespace: 'a' }, false)).toThrow('Leave one out');
  expect(checkImageOptions([], { namespace: 'none' }, true)).toEqual([
    expect.stringContaining('builds no images'),
  ]);
});

test('a recipe goes by repository and version', () => {
  const pythons = ['1.11', '2.2', '3.2', '4.0', '4.2', '5.0'].map(
    (each) => recipeOf('django/django', each).python.version,
  );
  expect(pythons).toEqual(['3.5', '3.5', '3.6', '3.8', '3.9', '3.11']);
  expect(recipeOf('caddyserver/caddy', '5404').toolchains).toEqual({ go: '1.20' });
  expect(recipeOf('someone/else', '1')).toBeUndefined();
  expect(recipeOf('constructor', '1')).toBeUndefined();
});

test("what the record's tests compile is compiled in the image", () => {
  const script = (command) => `: '>>>>> Start Test Output'\n(${command}) | cat\n`;
  expect(recipeOf('gin-gonic/gin', '1', script('go test -v ./binding -run "^A"')).install.at(-1)).toBe(
    'go test -vet=off -c -o /dev/null ./binding || true',
  );
  expect(
    recipeOf('sharkdp/bat', '1', script('RUSTFLAGS=-Aa cargo test --test all -- one')).install.at(-1),
  ).toBe('RUSTFLAGS=-Aa cargo test --no-run --test all || true');
});

test('a built name is valid for any id, and tells ids apart', () => {
  const names = ['A._-b-', 'a__b'].map((id) => builtName(id, 'arm64', 'inputs'));
  for (const name of names) expect(name).toMatch(/^orchex-sandbox\/built\.arm64\.a__b:[0-9a-f]{16}$/);
  expect(names[0]).not.toBe(names[1]);
  const trial = (instanceId, name) => ({ instanceId, image: { name } });
  expect(builtImagesNote([trial('a', names[0]), trial('a', names[0]), trial('b', OFFICIAL)])).toEqual([
    expect.stringMatching(/^1 instance ran .* not the official ones: a$/),
  ]);
  expect(builtImagesNote([trial('b', OFFICIAL)])).toEqual([]);
});

test('install_config is read in both of its forms', () => {
  const first = {
    python: '3.11',
    packages: "'numpy>=1.16' pandas",
    pip_packages: ['pytest', 'a>=1 b'],
    pre_install: ['apt-get update'],
    install: 'pip install -e .',
  };
  expect(recipeFromConfig(first)).toEqual({
    python: { version: '3.11', conda: ['numpy>=1.16', 'pandas'], pip: ['pytest', 'a>=1', 'b'] },
    prepare: ['apt-get update'],
    install: ['pip install -e .'],
    notBefore: '2023-10-01',
  });
  const listed = { python: '3.9', packages: 'requirements.txt', reqs_path: ['dev.txt'] };
  expect(recipeFromConfig(listed).python.requirementFiles).toEqual(['dev.txt']);
  expect(
    recipeFromConfig({ base_image_name: 'go_1.22.12:latest', install: ['go get github.com/a/b'] }),
  ).toEqual({
    toolchains: { go: '1.22' },
    install: ["bash -c 'go get github.com/a/b' || true"],
    hosts: ['github'],
  });
  for (const config of [{ base_image_name: 'swift:latest' }, { python: '3.9; true' }, {}])
    expect(recipeFromConfig(config)).toBeUndefined();
});

test('requirement files are flattened, without the project itself', async () => {
  const files = filesOf({
    'ci/dev.txt':
      '\uFEFF-r ../base.txt # shared\r\n-e .[test]\r\npytest==7 \\\r\n  ; python_version > "3"\r\n',
    'base.txt': '# none\nsix\npython-dateutil\n-r ci/dev.txt\n',
  });
  expect(await readRequirements(files, ['gone.txt', 'ci/dev.txt'])).toEqual([
    'six',
    'python-dateutil',
    expect.stringMatching(/^pytest==7 +; python_version > "3"$/),
  ]);
  await expect(readRequirements(files, ['gone.txt'])).rejects.toThrow(
    'gone.txt, which the base commit lacks',
  );
});

test("an environment's file gives packages, and neither channels nor a Python", async () => {
  const files = filesOf({
    'a.yml': 'channels: [other]\ndependencies:\n- python=3.7\n- other::numpy>=1\n- pip\n- pip: [six, -e .]\n',
    'bad.yml': 'dependencies: [',
  });
  expect(await readEnvironment(files, ['a.yml'])).toEqual({ conda: ['numpy>=1'], pip: ['six'] });
  await expect(readEnvironment(files, ['bad.yml'])).rejects.toThrow('bad.yml does not parse');
});
