import { randomBytes } from 'node:crypto';
import { chmodSync, lstatSync, readFileSync, readlinkSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { stringify } from 'yaml';
import { defaultImageReference } from '../../../src/sandbox/docker/images/default-image.js';
import { manifestProject, startCli } from '../../support/cli.js';
import { tempProject } from '../../support/temp-project.js';

async function runIn(parent, folder, stream) {
  parent.write(`${folder}/orchex.yaml`, stringify({ feature: 'test', streams: { stream } }));
  const { exitCode, stderr } = await startCli(['-C', parent.path(folder), 'run']);
  expect(exitCode, stderr).toBe(0);
}

const LIST_FILES = {
  owns: ['seen.txt'],
  commands: [
    'git ls-files > /tmp/seen; git log --format=%s >> /tmp/seen; find . -name .git >> /tmp/seen; cp /tmp/seen seen.txt',
  ],
};

describe.concurrent('the shapes of repositories', () => {
  test("a worktree with a submodule has their files, and nothing of the host's git", async () => {
    using library = tempProject({ 'lib.txt': 'lib\n' }, { git: true });
    using main = tempProject({ 'a.txt': 'a\n' }, { git: true });
    using parent = tempProject();
    main.git('worktree', 'add', '-q', parent.path('tree'));
    parent.git(
      '-C',
      'tree',
      '-c',
      'protocol.file.allow=always',
      'submodule',
      'add',
      '-q',
      library.root,
      'vendor',
    );
    const pointers = () => parent.read('tree/.git') + parent.read('tree/vendor/.git');
    const before = pointers();

    await runIn(parent, 'tree', {
      owns: [...LIST_FILES.owns, 'vendor/lib.txt'],
      commands: [...LIST_FILES.commands, 'echo edited >> vendor/lib.txt'],
    });

    expect(parent.read('tree/seen.txt')).toBe(
      '.gitmodules\na.txt\norchex.yaml\nvendor/lib.txt\nSnapshot\n./.git\n',
    );
    expect(parent.read('tree/vendor/lib.txt')).toBe('lib\nedited\n');
    expect(pointers()).toBe(before);
  });

  test("a subfolder of a repository has only its own files, less what the repository's root ignores", async () => {
    const files = {
      '.gitignore': '*.log\n',
      'outside.txt': '',
      'apps/web/a.txt': '',
      'apps/web/debug.log': '',
    };
    using parent = tempProject(files, { git: true });
    await runIn(parent, 'apps/web', LIST_FILES);
    expect(parent.read('apps/web/seen.txt')).toBe('a.txt\norchex.yaml\nSnapshot\n./.git\n');
  });

  test('a project with no file at all works', async () => {
    using parent = tempProject({
      'plan.yaml': stringify({ feature: 'test', streams: { stream: LIST_FILES } }),
    });
    using project = tempProject();
    const { exitCode, stderr } = await startCli(['-C', project.root, 'run', parent.path('plan.yaml')]);
    expect(exitCode, stderr).toBe(0);
    expect(project.read('seen.txt')).toBe('Snapshot\n./.git\n');
  });

  test('odd names, links, read-only and 50 MiB files go in and land exact, without git', async () => {
    const long = `${`${'d'.repeat(200)}/`.repeat(10)}${'f'.repeat(255)}`;
    const names = [
      'with space',
      'ünï-日本語-🙂',
      'e\u0301',
      'new\nline',
      '-rf',
      `q'"$(x)*`,
      'é'.repeat(120),
      long,
    ];
    const links = { dangling: 'nowhere', absolute: '/etc/hostname', folder: 'theirs', far: `theirs/${long}` };
    const large = randomBytes(50 * 1024 * 1024);
    const stream = {
      owns: ['mine/'],
      commands: [
        'diff -r mine theirs -x large -x link',
        'test -z "$(git status --porcelain)"',
        `readlink ${Object.keys(links).join(' ')} mine/link > /tmp/links`,
        `find mine -type f -exec sh -c 'printf + >> "$0"' {} ';'`,
        'cp /tmp/links mine/links; ln -sfn ../theirs mine/link',
      ],
      verify: ['test -d mine/link/'],
    };
    using project = manifestProject({ streams: { stream } }, { 'mine/large': large });
    for (const folder of ['mine', 'theirs']) {
      for (const name of [...names, 'read-only']) project.write(`${folder}/${name}`, name);
      chmodSync(project.path(`${folder}/read-only`), 0o444);
    }
    for (const [name, to] of Object.entries({ ...links, 'mine/link': 'gone' }))
      symlinkSync(to, project.path(name));

    const run = await project.run();

    expect(run.exitCode, run.stderr).toBe(0);
    for (const name of [...names, 'read-only']) expect(project.read(`mine/${name}`)).toBe(`${name}+`);
    expect(lstatSync(project.path('mine/read-only')).mode & 0o777).toBe(0o444);
    expect(readFileSync(project.path('mine/large')).equals(Buffer.concat([large, Buffer.from('+')]))).toBe(
      true,
    );
    expect(project.read('mine/links')).toBe(`${Object.values(links).join('\n')}\ngone\n`);
    expect(readlinkSync(project.path('mine/link'))).toBe('../theirs');
  });

  test('a chain of links that leaves the project does not land', async () => {
    const stream = { owns: ['mine/'], commands: ['mkdir mine; ln -s .. mine/up; ln -s up/.. mine/out'] };
    using project = manifestProject({ streams: { stream } });
    const run = await project.run();
    expect(run.streams.stream, run.stderr).toMatchObject({
      status: 'failed',
      error: expect.stringContaining('mine/out'),
    });
    expect(project.exists('mine')).toBe(false);
  });
});

describe.concurrent('the shapes of images', () => {
  const projectWith = (instructions, stream) =>
    manifestProject(
      { sandbox: { dockerfile: 'Dockerfile' }, streams: { stream } },
      {
        Dockerfile: [`FROM ${defaultImageReference()}`, ...instructions].join('\n'),
        'src/a.txt': 'project\n',
      },
    );

  test('USER, ENTRYPOINT, WORKDIR, NODE_OPTIONS and a /workspace of its own do no harm', async () => {
    using project = projectWith(
      [
        `RUN git init -q /workspace && cd /workspace && mkdir src && echo image | tee src/a.txt > left.txt && chown -R 1000 . && echo 'console.log("preloaded")' > /opt/preload.js`,
        'ENV NODE_OPTIONS="--require /opt/preload.js"',
        'WORKDIR /opt',
        'USER 1000',
        'ENTRYPOINT ["false"]',
      ],
      {
        owns: ['seen.txt'],
        commands: ['{ id -un; pwd; cat src/a.txt; node -e 0; git log --format=%s; ls; } > seen.txt'],
        verify: ['! echo new > src/a.txt'],
      },
    );
    const run = await project.run();
    expect(run.exitCode, run.stderr).toBe(0);
    expect(project.read('seen.txt')).toBe(
      'agent\n/workspace\nproject\npreloaded\nSnapshot\nDockerfile\norchex.yaml\nseen.txt\nsrc\n',
    );
  });

  test('a VOLUME at the workspace stops the run before any command', async () => {
    using project = projectWith(['VOLUME /workspace'], { owns: ['a.txt'], commands: ['touch a.txt'] });
    const run = await project.run();
    expect(run, run.stderr).toMatchObject({ exitCode: 3, stderr: expect.stringContaining('VOLUME') });
    expect(project.exists('a.txt')).toBe(false);
  });
});
