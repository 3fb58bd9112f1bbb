import { createHash } from 'node:crypto';
import { buffer, text } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { pack } from 'tar-stream';
import { describe, expect, test } from 'vitest';
import { defaultImageReference } from '../../src/sandbox/docker/images/default-image.js';
import { manifestProject } from '../support/cli.js';
import { testEngine } from '../support/test-images.js';

// `npm run differential` raises the number of cases.
const size = Number(process.env.DIFFERENTIAL_CASES ?? 9);
const seed = Number(process.env.DIFFERENTIAL_SEED ?? 1);

function tarOf(files, folder) {
  const tar = pack();
  for (const [name, content] of Object.entries(files)) tar.entry({ name: `${folder}/${name}` }, content);
  tar.finalize();
  return buffer(tar);
}

/** Three releases of a package, as files of the project, so that a container with no network can install them. */
const releases = {};
for (const [version, word] of Object.entries({ 1: 'good', 2: 'good', 3: 'bad' })) {
  const files = {
    'package.json': `{"name":"dep","version":"${version}.0.0"}`,
    'index.js': `module.exports = '${word}';`,
  };
  releases[`vendor/dep-${version}.tgz`] = gzipSync(await tarOf(files, 'package'));
}

/** All files of a project. `state` is what a change may alter. */
function projectOf({ trigger, output, tool, isWorkspace }, state = {}) {
  const {
    word = 'good',
    source = 'word.txt',
    input = source,
    release = 1,
    locked = release,
    builds = true,
    expectation = 'word',
  } = state;
  const folder = isWorkspace ? 'packages/lib/' : '';
  const target = `${folder}${output}/word.txt`;
  const copy = `mkdir -p ${output} && cp src/${input} ${output}/word.txt`;
  const build = builds ? { make: 'make', shell: 'sh src/build.sh' }[tool] : 'true';
  const scripts = { build, ...(['prepare', 'postinstall'].includes(trigger) && { [trigger]: build }) };
  const dependencies = (version) => ({ dep: `file:vendor/dep-${version}.tgz` });
  const workspaces = isWorkspace ? ['packages/*'] : undefined;
  const buildFromRoot = `npm run build${isWorkspace ? ' --workspaces' : ''}`;
  const tarball = `vendor/dep-${locked}.tgz`;
  const packages = {
    '': { name: 'app', workspaces, dependencies: dependencies(locked) },
    'node_modules/dep': {
      version: `${locked}.0.0`,
      resolved: `file:${tarball}`,
      integrity: `sha512-${createHash('sha512').update(releases[tarball]).digest('base64')}`,
    },
    ...(isWorkspace && {
      'node_modules/lib': { resolved: 'packages/lib', link: true },
      'packages/lib': { version: '1.0.0' },
    }),
  };
  const files = {
    ...releases,
    '.gitignore': 'node_modules\ndist\n',
    'package.json': JSON.stringify({
      name: 'app',
      workspaces,
      dependencies: dependencies(release),
      scripts: {
        ...(!isWorkspace && scripts),
        ...(trigger === 'pretest' && { pretest: buildFromRoot }),
        test: 'node test.js',
      },
    }),
    'package-lock.json': JSON.stringify({ name: 'app', lockfileVersion: 3, requires: true, packages }),
    ...(isWorkspace && {
      'packages/lib/package.json': JSON.stringify({ name: 'lib', version: '1.0.0', scripts }),
    }),
    [`${folder}Makefile`]: `${output}/word.txt: src/${input}\n\t${copy}\n`,
    [`${folder}src/build.sh`]: copy,
    ...(word !== null && { [`${folder}src/${source}`]: word }),
    'expectation.txt': expectation,
    'word.snap': 'good',
    // Like a snapshot test, it writes a missing expectation, except in CI.
    'test.js': `const fs = require('fs'), assert = require('assert');
      const word = fs.readFileSync('${target}', 'utf8').split(' ')[0], snapshot = fs.readFileSync('expectation.txt', 'utf8') + '.snap';
      if (!fs.existsSync(snapshot) && !process.env.CI) fs.writeFileSync(snapshot, word);
      assert.equal(word, fs.readFileSync(snapshot, 'utf8'));
      assert.equal(require('dep'), 'good');`,
  };
  return { files, keys: ['setup', 'build'].includes(trigger) ? { [trigger]: [buildFromRoot] } : {} };
}

const CHANGES = {
  'a good edit': { word: 'good again' },
  'a bad edit': { word: 'bad' },
  'a renamed source': { source: 'renamed.txt' },
  'a rename that the build does not follow': { source: 'renamed.txt', input: 'word.txt' },
  'a good upgrade': { release: 2 },
  'a bad upgrade': { release: 3 },
  'an upgrade without the lockfile': { release: 2, locked: 1 },
  'a build that is switched off': { builds: false },
  'a test with no stored expectation': { word: 'bad', expectation: 'other' },
};

const shapes = fc.record({
  trigger: fc.constantFrom('prepare', 'postinstall', 'setup', 'build', 'pretest'),
  output: fc.constantFrom('dist', 'node_modules/.generated'),
  tool: fc.constantFrom('make', 'shell'),
  isWorkspace: fc.boolean(),
});
// Every change has its turn, so even a short run has both verdicts.
const cases = fc.sample(fc.noBias(shapes), { seed, numRuns: size }).map((shape, index) => {
  const change = Object.keys(CHANGES)[index % Object.keys(CHANGES).length];
  return { shape, change, title: `${change}, with ${Object.values(shape).join(', ')}` };
});

/** Installs, builds and tests a fresh checkout in a container that has nothing of ours but the image. */
async function plainVerdict(files, { setup = [], build = [] }) {
  const { docker } = await testEngine();
  const container = await docker.createContainer({
    Image: defaultImageReference(),
    Cmd: ['sh', '-c', ['cd /checkout', 'npm ci --no-audit', ...setup, ...build, 'npm test'].join(' && ')],
    Env: ['CI=true'],
    Tty: true,
    HostConfig: { NetworkMode: 'none' },
  });
  try {
    await container.putArchive(await tarOf(files, 'checkout'), { path: '/' });
    const output = text(await container.attach({ stream: true, stdout: true, stderr: true }));
    await container.start();
    return { passes: (await container.wait()).StatusCode === 0, output: await output };
  } finally {
    await container.remove({ force: true });
  }
}

describe.concurrent(`our verdict equals a plain container's (seed ${seed})`, () => {
  test.for(cases)('$title', async ({ shape, change }) => {
    const before = projectOf(shape);
    const after = projectOf(shape, CHANGES[change]);
    const commands = [
      ...Object.keys(before.files).flatMap((path) => (path in after.files ? [] : `rm ${path}`)),
      ...Object.entries(after.files).flatMap(([path, content]) =>
        content === before.files[path]
          ? []
          : `echo ${Buffer.from(content).toString('base64')} | base64 -d > ${path}`,
      ),
    ];
    const owns = ['**/src/**', '**/package*.json', '**/Makefile', 'expectation.txt'];
    const stream = { owns, commands, verify: ['npm test'], ...before.keys };
    using project = manifestProject({ streams: { stream } }, before.files, { git: true });

    const [run, plain] = await Promise.all([project.run(), plainVerdict(after.files, after.keys)]);

    const evidence = `${run.stderr}\n${run.streams?.stream.error}\nPlain container:\n${plain.output}`;
    expect(run.exitCode, evidence).toBe(plain.passes ? 0 : 1);
    // A fault in the generated project would fail both sides alike.
    expect(plain.passes, evidence).toBe(/good|renamed source/.test(change));
    expect(run.streams.stream.chain[0].files, evidence).toBe(commands.length);
    expect(project.git('status', '--porcelain') !== '').toBe(plain.passes);
  });
});
