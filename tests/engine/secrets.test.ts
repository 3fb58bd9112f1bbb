import { randomBytes } from 'node:crypto';
import { chmodSync, existsSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { manifestProject } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';
import { busyboxImage, testEngine } from '../support/test-images.js';

const engine = await testEngine();
const image = await busyboxImage(engine);
const unique = () => randomBytes(20).toString('hex');

const recordedWith = (project, text) =>
  readdirSync(project.path('.orchex'), { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
    .filter((path) => readFileSync(path).includes(text));

/** The container that a sandbox runs in, as the engine describes it while the agent waits for the model. */
async function workContainer(project) {
  const { containerId } = project
    .events()
    .findLast(({ type, phase }) => type === 'sandbox_started' && phase === 'work');
  const container = await engine.docker.getContainer(containerId).inspect();
  return { container, saved: await buffer(await engine.docker.getImage(container.Image).get()) };
}

describe.concurrent('what stays out of a sandbox', () => {
  test('a file that is hidden after a layer held it is in no layer; a passed value in no config or record', async () => {
    const [hidden, shown, token] = [unique(), unique(), unique()];
    const many = Object.fromEntries(Array.from({ length: 310 }, (_, index) => [`many/${index}`, `${index}`]));
    const sandbox = { image, passEnv: ['TOKEN'], runtime: 'runc' };
    const look = { owns: ['a'], setup: ['test -n "$TOKEN"'], plan: 'Look.', verify: ['echo $TOKEN'] };
    using project = manifestProject({ sandbox, streams: { look } }, { ...many, 'private/a': hidden, shown });
    const seen = [];
    const command = 'date > a; echo $TOKEN; printf $TOKEN | base64; yes $TOKEN | head -n 9000 | tr -d "\\n"';
    await using mock = await mockAnthropic(async ({ turn }) => {
      if (turn > 0) return 'Done.';
      seen.push(await workContainer(project));
      return { tools: [{ name: 'bash', input: { command } }] };
    });
    const env = { ...mock.env, TOKEN: token };

    const first = await project.run({ env });
    project.setManifest({ sandbox, streams: { look: { ...look, sandbox: { hide: ['private'] } } } });
    const second = await project.run({ env, args: ['--force'] });

    expect([first.exitCode, second.exitCode, mock.rejections], first.stderr + second.stderr).toEqual([
      0,
      0,
      [],
    ]);
    const holds = ({ saved }) => [shown, hidden, token].map((text) => saved.includes(text));
    expect(seen.map(holds)).toEqual([
      [true, true, false],
      [true, false, false],
    ]);
    expect(seen[1].container.HostConfig.Runtime).toBe('runc');
    expect(mock.requests[1].lastToolResults[0].output).toMatch(/\[redacted\][^]*left out/);
    const outside = JSON.stringify([
      first,
      second,
      seen.map(({ container }) => container),
      mock.requests.map(({ body }) => body),
    ]);
    for (const piece of [token.slice(0, 8), token.slice(-8), btoa(token).slice(0, 20), mock.key])
      expect([outside.includes(piece), recordedWith(project, piece)]).toEqual([false, []]);
  });

  test('hide covers git objects, artifacts of deps and the combined check; include, scratch and logins', async () => {
    const absent = [
      'test ! -e private -a ! -e made.txt -a ! -e .netrc',
      'git cat-file --batch-all-objects --batch > /tmp/objects',
      'grep -aq ordinary /tmp/objects && ! grep -aq "top[-]secret" /tmp/objects',
      'test "$(cat .npmrc)" = fund=false',
    ].join(' && ');
    const streams = {
      make: { owns: ['made.txt'], commands: ['printf top-%s secret > made.txt'] },
      other: { owns: ['b'], commands: ['touch b'] },
      use: {
        deps: ['make'],
        owns: ['a'],
        sandbox: { hide: ['made.txt'], include: ['built/'], scratch: ['notes'] },
        commands: [absent, 'cp built/x a', 'echo work > notes'],
        verify: [absent, 'grep ordinary notes && echo verify > notes'],
      },
    };
    const files = {
      'private/a': 'top-secret',
      '.netrc': 'password top-secret',
      '.npmrc': '//registry.test/:_authToken=top-secret\nfund=false\n',
      '.gitignore': 'built',
      'built/x': 'built',
      notes: 'ordinary',
    };
    using project = manifestProject(
      { sandbox: { hide: ['private/'] }, execution: { concurrency: 1 }, streams },
      files,
      { git: true },
    );

    const run = await project.run();

    expect(run, run.stderr).toMatchObject({
      exitCode: 0,
      streams: { use: { filesChanged: ['a'], discarded: ['notes'] } },
      combinedCheck: { status: 'complete' },
    });
    expect([project.read('a'), project.read('notes')]).toEqual(['built', 'ordinary']);
  });

  test('a Dockerfile and the install see no hidden file, and declared work sees only its own', async () => {
    const declared = {
      owns: ['a'],
      reads: ['read'],
      sandbox: { visibility: 'declared' },
      setup: ['test -e other'],
      commands: ['test ! -e other -a -e /context/read -a ! -e /context/package.json && cp read a'],
      verify: ['test -e other -a ! -e package.json'],
    };
    // Busybox has no npm, so an install would fail.
    const files = {
      Dockerfile: `FROM ${image}\nCOPY . /context\n`,
      'package.json': '{"dependencies":{"a":"1"}}',
      read: 'read',
      other: '',
    };
    using project = manifestProject(
      { sandbox: { dockerfile: 'Dockerfile', hide: ['package.json'] }, streams: { declared } },
      files,
    );

    const run = await project.run();

    expect(run.exitCode, run.stderr).toBe(0);
    expect(project.read('a')).toBe('read');
  });

  test('a passed value in an artifact, a key in a file or in sandbox.env, and an unknown runtime are refused', async () => {
    const env = { TOKEN: unique(), ANTHROPIC_API_KEY: unique() };
    const streams = { leak: { owns: ['a'], commands: ['echo $TOKEN > a'] } };
    using project = manifestProject({ sandbox: { image, passEnv: ['TOKEN'] }, streams });
    const outcome = async (sandbox) => {
      project.setManifest({ sandbox: { image, ...sandbox }, streams });
      const run = await project.run({ env });
      return `${run.exitCode} ${run.stderr}${run.streams?.leak.error}`;
    };

    expect(await outcome({ passEnv: ['TOKEN'] })).toMatch(/^1 [^]*holds a key or a `passEnv` value/);
    expect([project.exists('a'), recordedWith(project, env.TOKEN)]).toEqual([false, []]);
    expect(await outcome({ runtime: 'absent' })).toMatch(/^3 [^]*sandbox.runtime is "absent"/);
    expect(await outcome({ env: { KEY: env.ANTHROPIC_API_KEY } })).toMatch(/^2 [^]*sandbox.env .* model key/);
    project.write('config.js', `key = '${env.ANTHROPIC_API_KEY}'`);
    expect(await outcome({})).toMatch(/^2 [^]*A model key is in config.js/);
    expect(await outcome({ hide: ['config.js'] })).toMatch(/^0 /);
  });

  test('a passed value that is part of a name leaves the record usable', async () => {
    const streams = {
      'production-config': { owns: ['*.json'], commands: ['rm production.json; echo $STAGE'] },
    };
    using project = manifestProject(
      { sandbox: { image, passEnv: ['STAGE'] }, streams },
      { 'production.json': '{}' },
    );

    const run = await project.run({ env: { STAGE: 'production' } });

    expect(run.streams, run.stderr).toMatchObject({
      'production-config': { filesChanged: ['production.json'] },
    });
    expect(project.record('logs/production-config.log')).toContain('\n[redacted]\n');
    await project.cli(['rollback']);
    expect(project.read('production.json')).toBe('{}');
  });

  test('git on the host runs nothing that a stream wrote', async () => {
    const script = '#!/bin/sh\ncat\n';
    const files = {
      'tools/monitor': '#!/bin/sh\nexit 1\n',
      'tools/clean.sh': script,
      'tools/linked': script,
      '.gitattributes': '*.txt filter=tidy\n',
      'a.txt': 'a',
    };
    using project = manifestProject({ streams: {} }, files, { git: true });
    for (const name of ['monitor', 'linked']) chmodSync(project.path(`tools/${name}`), 0o755);
    project.write('.git/hooks/README', '');
    symlinkSync('../../tools/linked', project.path('.git/hooks/pre-commit'));
    const settings = {
      'core.fsmonitor': 'tools/monitor',
      'core.hooksPath': 'hooks',
      'include.path': '../shared.cfg',
      'filter.tidy.clean': 'sh tools/clean.sh',
    };
    for (const setting of Object.entries(settings)) project.git('config', ...setting);
    const marker = project.path('.git/ran');
    const write = (paths) =>
      `for p in ${paths.join(' ')}; do mkdir -p $(dirname $p); printf '#!/bin/sh\\ntouch ${marker}\\n' > $p; chmod +x $p; done; echo b > a.txt`;
    const outcome = (command, owns = ['**']) => {
      project.setManifest({ sandbox: { image }, streams: { all: { owns, commands: [command] } } });
      return project.run();
    };

    const configured = [
      'tools/monitor',
      'tools/clean.sh',
      'tools/linked',
      'hooks/post-index-change',
      'shared.cfg',
    ];
    const refused = await outcome(`${write([...configured, 'bare/HEAD', 'bare/objects/a', 'bare/refs/a'])}`);
    for (const path of configured)
      expect(refused.streams.all.error).toMatch(new RegExp(`${path}.* is run by git`));
    expect(refused.streams.all.error).toContain('bare git repository');

    const reserved = [
      '.git/hooks/post-index-change',
      '.GIT/config',
      'sub/.git/config',
      'git~1/config',
      '.gitmodules',
      'sub/.gitattributes',
    ];
    const dropped = await outcome(write([...reserved, '.gitattributes']));
    expect(dropped.streams.all.filesChanged, dropped.stderr).toEqual(['a.txt']);
    expect(reserved.filter((path) => project.exists(path))).toEqual([]);

    const named = await outcome('echo "# notes" > shared.cfg', ['shared.cfg']);
    expect(named.exitCode, named.stderr).toBe(0);
    project.git('status');
    expect(existsSync(marker)).toBe(false);
  });
});
