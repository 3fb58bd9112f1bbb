import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { lstatSync, readdirSync } from 'node:fs';
import { createServer } from 'node:http';
import { expect, test, vi } from 'vitest';
import { manifestProject, printed } from '../../support/cli.js';
import { mockAnthropic } from '../../support/mock-anthropic.js';
import { tempProject } from '../../support/temp-project.js';
import { containersOf } from '../../support/test-images.js';

const ORDINARY_USER = { uid: 23456, gid: 23456 };

async function webServer() {
  const paths = [];
  const server = createServer((request, response) => {
    paths.push(request.url);
    response.end(`${request.url}\n`);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const address = `host.docker.internal:${server.address().port}`;
  return { address, paths, [Symbol.dispose]: () => server.close().closeAllConnections() };
}

/** A Docker configuration whose active context is the only pointer to the engine. */
function activeContext(Host) {
  const meta = `contexts/meta/${createHash('sha256').update('test').digest('hex')}/meta.json`;
  const config = tempProject({
    'config.json': JSON.stringify({ currentContext: 'test' }),
    [meta]: JSON.stringify({ Name: 'test', Endpoints: { docker: { Host } } }),
  });
  return Object.assign(config, { env: { DOCKER_HOST: '', DOCKER_CONTEXT: '', DOCKER_CONFIG: config.root } });
}

/** Root hands the folders to an ordinary user, where the engine's address is open to one. */
function userFor(engine, home, project) {
  if (process.getuid() !== 0 || engine.isLocal) return { uid: process.getuid(), gid: process.getgid() };
  execFileSync('chown', ['-R', `${ORDINARY_USER.uid}:${ORDINARY_USER.gid}`, home.root, project.root]);
  const folders = {
    HOME: home.root,
    ORCHEX_CACHE_DIR: home.path('cache'),
    ORCHEX_STATE_DIR: home.path('state'),
  };
  return { ...ORDINARY_USER, env: folders };
}

export function cliChecks(target) {
  test("a run sets up, works through the proxy and the tools, verifies, and lands as the user's own files", async () => {
    using allowed = await webServer();
    using other = await webServer();
    const read = (path) => ({ name: 'read_file', input: { path } });
    const get = (url) => `if command -v curl > /dev/null; then curl -fsS ${url}; else wget -qO- ${url}; fi`;
    const command = `${get(`http://${allowed.address}/shell`)} > out/got.txt; ${get(`http://${other.address}/`)}
      ${target.node} -e "fetch('http://${allowed.address}/fetch').then((r) => r.text()).then(console.log)" >> out/got.txt
      cp node_modules/lib.txt out/run.sh; chmod +x out/run.sh; ln -s got.txt out/link; touch stray.txt
      echo secret > out/locked; chmod 0 out/locked; truncate -s 300M out/huge`;
    await using mock = await mockAnthropic([
      { tools: [{ name: 'bash', input: { command } }] },
      { tools: ['missing', 'out/locked', 'out', 'out/huge'].map(read) },
      { tools: [{ name: 'bash', input: { command: 'rm -f out/locked out/huge out/old.txt' } }] },
      'Done.',
      'Yes.',
    ]);
    const work = {
      owns: ['out/'],
      reads: ['**'],
      setup: ['mkdir -p node_modules; echo installed > node_modules/lib.txt'],
      plan: 'Fetch the pages.',
      verify: ['test -x out/run.sh && test ! -e stray.txt'],
    };
    using project = manifestProject(
      { sandbox: { ...target.settings, network: { allow: [allowed.address] } }, streams: { work } },
      { '.gitignore': 'node_modules/\n', 'node_modules/lib.txt': 'host\n', 'out/old.txt': 'old\n' },
    );
    using home = tempProject();
    const { uid, gid, env } = userFor(target.engine, home, project);

    const run = await project.run({
      uid,
      gid,
      env: { ...mock.env, ...env, DOCKER_HOST: target.engine.host },
    });

    expect([run.exitCode, mock.rejections], run.stderr).toEqual([0, []]);
    expect(mock.requests[2].lastToolResults.map(({ output }) => output)).toEqual(
      ['does not exist', 'permission denied', 'is a directory', 'too large'].map((words) =>
        expect.stringContaining(words),
      ),
    );
    expect([allowed.paths, other.paths]).toEqual([['/shell', '/fetch'], []]);
    expect(project.read('out/link')).toBe('/shell\n/fetch\n\n');
    expect(project.read('out/run.sh') + project.read('node_modules/lib.txt')).toBe('installed\nhost\n');
    expect(readdirSync(project.path('out')).sort()).toEqual(['got.txt', 'link', 'run.sh']);
    expect([run.streams.work.discarded, project.exists('stray.txt')]).toEqual([['stray.txt'], false]);
    for (const path of readdirSync(project.root, { recursive: true }))
      expect(lstatSync(project.path(path)), path).toMatchObject({ uid, gid });
    expect(['got.txt', 'run.sh'].map((name) => lstatSync(project.path(`out/${name}`)).mode & 0o100)).toEqual([
      0, 0o100,
    ]);
  });

  test("the active context is used, and a killed run leaves no container, no file, and others' sandboxes", async () => {
    using context = activeContext(target.engine.host);
    const slow = { owns: ['a.txt', 'new/'], commands: ['mkdir new; touch a.txt new/b.txt', 'sleep 600'] };
    using project = manifestProject({ sandbox: target.settings, streams: { slow } });
    const cli = project.cli(['run'], { env: { ...context.env, ORCHEX_PRIVATE_ENGINE: 'false' } });
    try {
      await printed(cli, 'work: sleep');
      expect(await containersOf(target.engine, cli.pid)).not.toEqual([]);
    } finally {
      cli.kill('SIGKILL');
      await cli;
    }

    await vi.waitFor(async () => expect(await containersOf(target.engine, cli.pid)).toEqual([]), 30_000);
    expect(readdirSync(project.root).sort()).toEqual(['.orchex', 'orchex.yaml']);
    expect((await target.sh('echo alive')).stdout).toBe('alive\n');
  });
}
