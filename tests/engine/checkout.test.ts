import { utimesSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { manifestProject } from '../support/cli.js';
import { startServe } from '../support/server.js';

const manyFiles = Object.fromEntries(
  Array.from({ length: 400 }, (_, index) => [`many/${index}.txt`, `${index}\n`]),
);
const SIZES = [
  ['a small project', {}],
  ['one with a snapshot layer', manyFiles],
];

/** What the script prints in the work sandbox. It must print the same in verify. */
async function seen(project, script, { args = [], env, ...stream } = {}) {
  const capture = `{ ${script}; } > /tmp/seen 2>&1`;
  const look = {
    owns: ['seen.txt'],
    commands: [`${capture}; cp /tmp/seen seen.txt`],
    verify: [`${capture}; diff /tmp/seen seen.txt`],
    ...stream,
  };
  const manifest = { feature: 'test', streams: { look } };
  project.write('.orchex/look.json', JSON.stringify(manifest));
  const run = await project.run({ args: ['.orchex/look.json', '--force', '--dry-run', ...args], env });
  expect(run.exitCode, run.streams?.look.error ?? run.stderr).toBe(0);
  return project
    .record('patches/look.patch')
    .match(/^\+(?!\+\+).*/gm)
    .map((line) => line.slice(1));
}

function commit(project, path, content, tag) {
  project.write(path, content);
  project.git('add', '-A');
  project.git('commit', '-qm', `write ${path}`);
  if (tag) project.git('tag', '-a', tag, '-m', tag);
}

describe.concurrent('file times', () => {
  const files = {
    Makefile: 'gen/out.txt: schema.txt\n\tcp schema.txt gen/out.txt\n',
    'schema.txt': 'v1\n',
    'gen/out.txt': 'v1\n',
  };

  test.for(SIZES)('make sees what a dependency, the stream and the user changed, in %s', async ([, more]) => {
    const streams = {
      schema: { owns: ['schema.txt'], commands: ['make -q', 'echo v2 > schema.txt'], verify: ['! make -q'] },
      generate: { deps: ['schema'], owns: ['gen/'], commands: ['make'], verify: ['make -q'] },
    };
    using project = manifestProject({ execution: { combinedCheck: false }, streams }, { ...files, ...more });
    const setTime = (path, secondsAgo) => utimesSync(project.path(path), 0, Date.now() / 1000 - secondsAgo);
    setTime('schema.txt', 60);

    const run = await project.run();
    expect(project.read('gen/out.txt'), run.stderr).toBe('v2\n');

    // The content stays, so only the time can tell a cached layer's file from the user's.
    const isCurrent = async () => (await seen(project, 'make -q; echo $?'))[0] === '0';
    setTime('schema.txt', 30);
    expect(await isCurrent()).toBe(true);
    setTime('gen/out.txt', 45);
    expect(await isCurrent()).toBe(false);
  });

  test("setup's output is as new in verify as it would be in a checkout", async () => {
    const stream = {
      owns: ['schema.txt'],
      // As if setup had been quick enough to end in the second of the change.
      setup: ['mkdir -p gen; make', 'touch -r schema.txt gen/out.txt'],
      commands: ['make -q', 'echo v2 > schema.txt'],
      verify: ['make -q && grep v2 gen/out.txt'],
    };
    using project = manifestProject(
      { streams: { stream } },
      { Makefile: files.Makefile, 'schema.txt': 'v1\n', '.gitignore': 'gen\n' },
    );

    // The second run finds its layers cached, and the third the same content with a later time.
    for (const isTouched of [false, false, true]) {
      if (isTouched) utimesSync(project.path('schema.txt'), 0, Date.now() / 1000);
      const run = await project.run({ args: ['--dry-run', '--force'] });
      expect(run.exitCode, run.stderr).toBe(0);
    }
  });
});

describe.concurrent('.git', () => {
  test.for(SIZES)(
    'is sound for any reader, has the nearest tag, and no old version of a file, in %s',
    async ([, more]) => {
      using project = manifestProject(
        { streams: {} },
        { ...more, 'settings.txt': 'hunter2\n' },
        { git: true },
      );
      commit(project, 'a.txt', '1', 'v1.0.0');
      commit(project, 'a.txt', '2', 'v2.6.0');
      commit(project, 'a.txt', '3');
      const script = `cat .git/HEAD; env -i /usr/bin/git describe; git fsck --strict --no-progress; git rev-list --count --all
      git status --porcelain -uno; git clone -q . /tmp/clone; git cat-file --batch-all-objects --batch | grep -c hunter2 || true`;

      expect(await seen(project, script)).toEqual(['ref: refs/heads/main', 'v2.6.0', '1', '1']);
      project.write('settings.txt', 'none\n');
      expect(await seen(project, script)).toEqual(['ref: refs/heads/main', 'v2.6.0', '1', '0']);
    },
  );

  test('serves setup, and keeps nothing that setup did to it', async () => {
    using project = manifestProject({ streams: {} }, { '.gitignore': 'version\n' }, { git: true });
    commit(project, 'a.txt', 'a\n', 'v3.0.0');
    const setup = [
      'git describe > version; git commit -q --allow-empty -m more; git config alias.x y; git gc -q --prune=now',
    ];

    const lines = await seen(
      project,
      'cat version; git log --format=%s; git config alias.x; git fsck --no-progress',
      { setup },
    );

    expect(lines).toEqual(['v3.0.0', 'Snapshot']);
  });

  test('opens no editor and no pager', async () => {
    using project = manifestProject({ streams: {} });
    const script = 'git var GIT_EDITOR; git var GIT_PAGER; git commit -q --allow-empty; echo $EDITOR $PAGER';

    expect(await seen(project, script)).toEqual([
      'true',
      'cat',
      'Aborting commit due to empty commit message.',
      'true cat',
    ]);
  });

  test("with history has HEAD's ancestors and their tags and no more, also on a server that grants it", async () => {
    using project = manifestProject({ streams: {} }, {}, { git: true });
    commit(project, 'a.txt', 'first\n', 'v1.0.0');
    project.git('checkout', '-qb', 'later');
    commit(project, 'a.txt', 'the answer\n', 'v9.0.0');
    project.git('checkout', '-q', 'main');
    commit(project, 'a.txt', 'second\n');
    const script = `git describe; git tag; git show HEAD~:a.txt; git status --porcelain -uno; git fsck --no-progress --no-dangling
      git cat-file --batch-all-objects --batch | grep -c answer || true`;
    const expected = [project.git('describe').trim(), 'v1.0.0', 'first', '0'];
    const sandbox = { history: true };
    project.write('untracked.txt', 'leaves HEAD as it is');

    expect(await seen(project, script, { sandbox, setup: ['git gc -q'] })).toEqual(expected);

    await using granting = await startServe({ policy: { history: true } });
    expect(
      await seen(project, script, { sandbox, args: ['--remote', granting.url], env: granting.clientEnv }),
    ).toEqual(expected);
    await using closed = await startServe();
    const refused = await project.cli(['run', '.orchex/look.json', '--force', '--remote', closed.url], {
      env: closed.clientEnv,
    });
    expect(refused.stderr).toContain('sandbox.history is not granted (policy key "history")');

    project.write('a.txt', 'not committed\n');
    expect(await seen(project, 'git log -2 --format=%s; git show HEAD:a.txt', { sandbox })).toEqual([
      'Snapshot',
      'write a.txt',
      'not committed',
    ]);
  });
});
