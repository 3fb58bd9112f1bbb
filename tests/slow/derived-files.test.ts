import { randomUUID } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { manifestProject, printed } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';

const packageJson = (fields = {}) => JSON.stringify({ name: 'app', version: '1.0.0', ...fields });
const BUILD = 'mkdir -p dist && cp src/word.txt dist/';
const TEST = 'grep -q good dist/word.txt';
const library = { '.gitignore': 'dist\nnode_modules\n', 'src/word.txt': 'good\n' };
const edit = (word, more = {}) => ({
  owns: ['src/'],
  commands: [`echo ${word} > src/word.txt`],
  verify: [TEST],
  ...more,
});
const bash = (command) => ({ tools: [{ name: 'bash', input: { command } }] });
const phasesOf = (project) =>
  project.events().flatMap(({ type, phase }) => (type === 'sandbox_started' ? phase : []));

describe.concurrent('verify derives from the tree that would land', () => {
  test.for([
    ['prepare', { 'package.json': packageJson({ scripts: { prepare: BUILD } }) }, {}],
    ['postinstall', { 'package.json': packageJson({ scripts: { postinstall: BUILD } }) }, {}],
    ['setup', {}, { setup: [BUILD] }],
    ['build', {}, { build: [BUILD] }],
  ])('what %s makes is never stale, and can be rebuilt', async ([, files, keys]) => {
    using project = manifestProject({ streams: { edit: edit('broken', keys) } }, { ...library, ...files });

    const broken = await project.run();
    expect(broken.streams.edit.error, broken.stderr).toContain('It passes on the untouched tree');
    expect(project.read('src/word.txt')).toBe('good\n');

    const rebuild = `chmod 600 dist/word.txt && touch -d 2001-01-01 dist/word.txt && rm -r dist && ${BUILD}`;
    const commands = [TEST, 'echo very good > src/word.txt', rebuild, 'echo from work > dist/work.txt'];
    const verify = ['grep -q very dist/word.txt && test ! -e dist/work.txt', rebuild];
    project.setManifest({ streams: { edit: edit('', { ...keys, commands, verify }) } });
    const run = await project.run();
    expect(run.streams.edit, run.stderr).toMatchObject({
      status: 'complete',
      filesChanged: ['src/word.txt'],
    });
    expect(project.exists('dist')).toBe(false);
  });

  test('a change that breaks an install script fails without any verify command, and is healed', async () => {
    await using mock = await mockAnthropic([
      bash('echo "throw new TypeError(\'half done\')" > src/generate.js'),
      'Done.',
      bash('echo "// whole" > src/generate.js'),
      'Fixed.',
    ]);
    const files = {
      'package.json': packageJson({ scripts: { prepare: 'node src/generate.js' } }),
      'src/generate.js': '',
    };
    using project = manifestProject(
      { streams: { gen: { owns: ['src/'], plan: 'Write the generator.' } } },
      files,
    );

    const run = await project.run({ env: mock.env });

    expect(run.streams.gen, run.stderr).toMatchObject({ status: 'complete', attempts: 2 });
    expect(mock.requests[2].firstUserText).toMatch(/TypeError: half done/);
    expect(mock.requests[2].firstUserText).toContain('It passes on the untouched tree');
  });

  test.for([
    ['an install script', { prepare: 'npm run generate' }, []],
    ['setup', {}, ['npm run generate']],
  ])(
    'a tracked file that %s generates must be up to date, and both remedies work',
    async ([, scripts, setup]) => {
      const files = {
        'package.json': packageJson({ scripts: { generate: 'cp src/word.txt copy.txt', ...scripts } }),
        'src/word.txt': 'good\n',
        'copy.txt': 'good\n',
      };
      const verify = ['cmp src/word.txt copy.txt'];
      using project = manifestProject({ streams: { edit: edit('new', { setup, verify: ['true'] }) } }, files);

      expect((await project.run()).streams.edit.error).toContain('install scripts rewrite copy.txt');

      project.setManifest({
        streams: { edit: edit('new', { setup, verify, sandbox: { scratch: ['copy.txt'] } }) },
      });
      const scratch = await project.run({ args: ['--dry-run'] });
      expect(scratch.streams.edit.filesChanged, scratch.stderr).toEqual(['src/word.txt']);

      const commands = ['echo new > src/word.txt', 'npm run generate'];
      project.setManifest({ streams: { edit: { owns: ['src/', 'copy.txt'], setup, commands, verify } } });
      const owned = await project.run();
      expect(owned.streams.edit.filesChanged, owned.stderr).toEqual(['copy.txt', 'src/word.txt']);
    },
  );

  test('it installs again only for changed package files, and then from those', async () => {
    const dependencies = (version) => packageJson({ description: id, dependencies: { ms: version } });
    const id = randomUUID();
    const version = `node -p "require('ms/package.json').version"`;
    const stream = (command, wanted) => ({
      streams: {
        edit: {
          owns: ['a.txt', 'package.json'],
          commands: [command],
          verify: [`${version} | grep -x ${wanted}`],
        },
      },
    });
    using project = manifestProject(stream('date > a.txt', '2.1.2'), {
      'package.json': dependencies('2.1.2'),
    });

    expect((await project.run()).exitCode).toBe(0);
    expect(phasesOf(project).sort()).toEqual(['prepare', 'verify', 'work']);

    project.setManifest(stream('sed -i s/2.1.2/2.1.3/ package.json', '2.1.3'));
    const upgraded = await project.run();
    expect(upgraded.exitCode, upgraded.stderr).toBe(0);
    expect(phasesOf(project).filter((phase) => phase === 'prepare')).toHaveLength(1);

    project.setManifest(stream(`echo '{}' > package.json`, '2.1.3'));
    expect((await project.run()).streams.edit.error).toContain("Cannot find module 'ms/package.json'");
  });

  test('a client that is generated into node_modules follows the change', async () => {
    const generate =
      'mkdir -p node_modules/.client && cp src/word.txt node_modules/.client/ && cp src/word.txt node_modules/ms/readme.md';
    const files = {
      ...library,
      'package.json': packageJson({ scripts: { postinstall: generate }, dependencies: { ms: '2.1.3' } }),
    };
    const fresh = 'grep -q new node_modules/.client/word.txt && grep -q new node_modules/ms/readme.md';
    const commands = ['echo new > src/word.txt', 'npm run postinstall', fresh];
    using project = manifestProject(
      { streams: { edit: { owns: ['src/'], commands, verify: [fresh, 'npm run postinstall'] } } },
      files,
    );

    const run = await project.run();

    expect(run.streams.edit, run.stderr).toMatchObject({ status: 'complete', discarded: [] });
  });

  test.for([
    ['linked', {}],
    ['copied', { '.npmrc': 'install-links=true\n' }],
  ])("a dependency's folder that is %s is prepared from its changed source", async ([, settings]) => {
    const files = {
      ...settings,
      '.gitignore': 'dist\nnode_modules\n',
      'package.json': packageJson({ dependencies: { words: 'file:words' } }),
      'words/package.json': packageJson({ name: 'words', files: ['dist'], scripts: { prepare: BUILD } }),
      'words/src/word.txt': 'old\n',
    };
    const stream = {
      owns: ['words/src/'],
      commands: ['echo new > words/src/word.txt'],
      verify: ['grep new node_modules/words/dist/word.txt'],
    };
    using project = manifestProject({ streams: { stream } }, files);

    const run = await project.run();

    expect(run.streams.stream.status, run.streams.stream.error).toBe('complete');
  });

  test('the combined check builds what the streams made together', async () => {
    const append = (name) => ({ owns: [`src/${name}`], commands: [`echo 1234 > src/${name}`] });
    const build = ['mkdir -p dist && cat src/a src/b > dist/all', 'test "$(wc -c < dist/all)" -lt 8'];
    using project = manifestProject(
      { build, streams: { a: append('a'), b: append('b') } },
      { '.gitignore': 'dist\n', 'src/a': '', 'src/b': '' },
    );

    const run = await project.run();

    expect(run, run.stderr).toMatchObject({
      exitCode: 1,
      streams: { a: { status: 'complete' }, b: { status: 'complete' } },
    });
    expect(run.combinedCheck.error).toContain('The build command `test');
  });

  test('the combined check runs the install scripts, also for streams with no verify command', async () => {
    const append = (name) => ({ owns: [name], commands: [`echo 1234 > ${name}`] });
    const scripts = { prepare: 'test "$(cat a b | wc -c)" -lt 8' };
    using project = manifestProject(
      { streams: { a: append('a'), b: append('b') } },
      { 'package.json': packageJson({ scripts }), a: '', b: '' },
    );

    const run = await project.run();

    expect(run, run.stderr).toMatchObject({
      exitCode: 1,
      streams: { a: { status: 'complete' }, b: { status: 'complete' } },
      combinedCheck: { status: 'failed' },
    });
  });

  test('other dependencies are verified on the snapshot, whatever the user has edited since', async () => {
    const files = Object.fromEntries(
      Array.from({ length: 400 }, (_, index) => [`many/${index}`, `${index}\n`]),
    );
    const stream = {
      owns: ['package.json'],
      commands: ['sleep 2; sed -i s/2.1.2/2.1.3/ package.json'],
      verify: ['grep -x 7 many/7'],
    };
    using project = manifestProject(
      { streams: { stream } },
      { ...files, 'package.json': packageJson({ dependencies: { ms: '2.1.2' } }) },
    );

    const cli = project.cli(['run']);
    await printed(cli, 'work: sleep');
    project.write('many/7', 'edited\n');

    const { exitCode, stdout } = await cli;
    expect(exitCode, stdout).toBe(0);
  });

  test('a stream can repair a build that fails before its work', async () => {
    using project = manifestProject(
      { build: [`${BUILD} && ${TEST}`], streams: { edit: edit('good') } },
      { ...library, 'src/word.txt': 'bad\n' },
    );

    const run = await project.run();

    expect(run.exitCode, run.stderr).toBe(0);
    expect(run.stderr).toContain('The build fails before the work');
  });

  test('checks on auto build a workspace package that another imports, and test that other too', async () => {
    const files = {
      '.gitignore': 'dist\nnode_modules\n',
      'package.json': packageJson({ workspaces: ['packages/*'] }),
      'packages/core/package.json': packageJson({
        name: 'core',
        main: 'dist/index.js',
        scripts: { build: 'mkdir -p dist && cp src/index.js dist/' },
      }),
      'packages/core/src/index.js': 'exports.two = 2;\n',
      'packages/app/package.json': packageJson({
        dependencies: { core: '*' },
        scripts: { test: 'node --test' },
      }),
      'packages/app/app.test.js': `require('node:test')('two', () => require('assert').equal(require('core').two, 2));`,
    };
    const change = (code) => ({
      checks: 'auto',
      streams: {
        core: {
          owns: ['packages/core/src/'],
          commands: [
            `yes // | head -n 9 > packages/core/src/index.js; echo '${code}' >> packages/core/src/index.js`,
          ],
        },
      },
    });
    using project = manifestProject(change('exports.two = 3;'), files);

    const broken = await project.run();
    expect(broken.streams.core.error, broken.stderr).toMatch(/The test command `cd \.\/packages\/app/);

    project.setManifest(change('exports.two = 1 + 1;'));
    const run = await project.run();
    expect(run.streams.core.stages, run.stderr).toEqual(
      expect.arrayContaining(
        ['build', 'test'].map((stage) => expect.objectContaining({ stage, outcome: 'passed' })),
      ),
    );
    expect(run.exitCode).toBe(0);
  });
});

describe.concurrent('setup and the source', () => {
  const files = {
    'src/word.txt': 'good\n',
    'test/check.sh': 'grep -q good src/word.txt\n',
    'scripts/setup.sh': '',
  };

  test.for([
    ['emptying', ': > test/check.sh'],
    [
      'a change that keeps the size and time',
      'cp -p test/check.sh /tmp/was; printf "%-25s\\n" true > test/check.sh; touch -r /tmp/was test/check.sh',
    ],
    [
      'a link in place of the folder',
      'rm -r test; mkdir /opt/fake; : > /opt/fake/check.sh; ln -s /opt/fake test',
    ],
  ])('a script of an earlier stream cannot change an unowned test by %s', async ([, script]) => {
    const streams = {
      first: { owns: ['scripts/'], commands: [`cat > scripts/setup.sh <<'END'\n${script}\nEND`] },
      second: edit('broken', {
        deps: ['first'],
        setup: ['sh scripts/setup.sh'],
        verify: ['sh test/check.sh'],
      }),
    };
    using project = manifestProject({ streams }, files);

    const run = await project.run();

    expect(run.streams.second, run.stderr).toMatchObject({
      status: 'failed',
      discarded: ['test/check.sh'],
      verify: [{ exitCode: 1 }],
    });
  });

  test("setup's changes to owned files land once, unless the work has left them out of date", async () => {
    const stream = (id, setup, command) => ({
      owns: [`${id}/`],
      setup: [`cd ${id}; ${setup}`],
      commands: [`cd ${id}; ${command}`],
    });
    const streams = {
      appends: stream('appends', 'echo setup >> list', 'echo work >> list'),
      scaffolds: stream('scaffolds', 'echo template > page', 'echo filled in > page'),
      generates: stream('generates', 'cp input output', 'echo bad > input'),
      once: stream('once', 'mkdir new', 'touch new/file'),
    };
    using project = manifestProject(
      { streams },
      { 'appends/list': '', 'scaffolds/page': '', 'generates/input': 'good\n', 'once/kept': '' },
    );

    const run = await project.run();

    expect([project.read('appends/list'), project.read('scaffolds/page')], run.stderr).toEqual([
      'setup\nwork\n',
      'filled in\n',
    ]);
    expect(run.streams.generates.error).toContain('rewrite generates/output');
    expect(run.streams.once.error).toContain('make it repeatable');
  });

  test('scratch keeps its edit, and its new source files are named in the closing summary', async () => {
    const stream = edit('good one', {
      setup: ['echo local > settings.txt; echo x > made.txt; mkdir -p dist; echo x > dist/ignored.txt'],
      verify: ['grep local settings.txt && test -e made.txt'],
      sandbox: { scratch: ['settings.txt'] },
    });
    using project = manifestProject({ streams: { stream } }, { ...library, 'settings.txt': 'shared\n' });

    const { exitCode, stdout, stderr } = await project.cli(['run']);

    expect(exitCode, stderr).toBe(0);
    expect(stdout).toMatch(/Made by setup, and not landing: made\.txt\n/);
    expect([project.read('settings.txt'), project.exists('made.txt')]).toEqual(['shared\n', false]);
  });
});
