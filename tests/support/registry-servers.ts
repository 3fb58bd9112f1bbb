/** Verdaccio and pypiserver on loopback, each behind TLS and closed to all but one user. */
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { request } from 'node:http';
import { join } from 'node:path';
import { execa } from 'execa';
import { vi } from 'vitest';
import { stringify } from 'yaml';
import { packagePath } from '../../src/core/directories.js';
import { freePort } from './free-port.js';
import { PASSWORD, startRegistry } from './private-registry.js';
import { tempProject } from './temp-project.js';

const HTPASSWD = `me:{SHA}${createHash('sha1').update(PASSWORD).digest('base64')}\n`;

/** Holds `@team/greeting`. `token` is one that Verdaccio has issued. */
export async function startVerdaccio() {
  const prefix = await installed('verdaccio-6.1.6', (folder) =>
    execa('npm', ['install', '--prefix', folder, '--ignore-scripts', '--no-audit', 'verdaccio@6.1.6']),
  );
  const home = tempProject({
    htpasswd: HTPASSWD,
    'config.yaml': stringify({
      storage: 'storage',
      auth: { htpasswd: { file: 'htpasswd' } },
      packages: { '**': { access: '$authenticated', publish: '$authenticated' } },
    }),
    'greeting/package.json': '{"name":"@team/greeting","version":"1.0.0"}',
    'greeting/index.js': 'module.exports = "hello";',
  });
  const program = join(prefix, 'node_modules/.bin/verdaccio');
  const server = await behindTls(home, (port) => [program, '-c', 'config.yaml', '-l', `127.0.0.1:${port}`]);

  const login = await fetch(`${server.direct}/-/user/org.couchdb.user:me`, {
    method: 'PUT',
    headers: { 'content-type': 'application/json', authorization: `Basic ${btoa(`me:${PASSWORD}`)}` },
    body: JSON.stringify({ name: 'me', password: PASSWORD }),
  });
  const { token } = (await login.json()) as { token: string };
  const flags = [`--registry=${server.direct}`, `--${server.direct.slice(5)}/:_authToken=${token}`];
  await execa('npm', ['publish', ...flags], { cwd: home.path('greeting') });
  return { ...server, token };
}

/** Holds `team-greeting`. */
export async function startPypiserver() {
  const libraries = await installed('pypiserver-2.3.2', (folder) =>
    execa('python3', ['-m', 'pip', 'install', '--target', folder, 'pypiserver==2.3.2', 'passlib==1.7.4']),
  );
  const info = 'team_greeting-1.0.dist-info';
  const home = tempProject({
    htpasswd: HTPASSWD,
    'team_greeting.py': 'WORD = "hello"\n',
    [`${info}/METADATA`]: 'Metadata-Version: 2.1\nName: team-greeting\nVersion: 1.0\n',
    [`${info}/WHEEL`]: 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n',
    [`${info}/RECORD`]: '',
  });
  mkdirSync(home.path('packages'));
  const wheel = 'packages/team_greeting-1.0-py3-none-any.whl';
  await execa('python3', ['-m', 'zipfile', '-c', wheel, 'team_greeting.py', info], { cwd: home.root });
  const flags = '-i 127.0.0.1 -P htpasswd -a download,list,update --disable-fallback packages'.split(' ');
  return behindTls(home, (port) => [
    'env',
    `PYTHONPATH=${libraries}`,
    'python3',
    '-m',
    'pypiserver',
    'run',
    '-p',
    port,
    ...flags,
  ]);
}

async function installed(name: string, install: (folder: string) => Promise<unknown>): Promise<string> {
  const folder = packagePath(`node_modules/.cache/${name}`);
  if (existsSync(join(folder, 'complete'))) return folder;
  mkdirSync(folder, { recursive: true });
  await install(folder);
  writeFileSync(join(folder, 'complete'), '');
  return folder;
}

async function behindTls(home: ReturnType<typeof tempProject>, command: (port: string) => string[]) {
  const port = await freePort();
  const [program, ...args] = command(String(port));
  const child = execa(program!, args, { cwd: home.root, reject: false });
  const direct = `http://127.0.0.1:${port}`;
  await vi.waitFor(() => fetch(direct), { timeout: 120_000, interval: 200 });
  const front = await startRegistry((incoming, response) => {
    const headers = { ...incoming.headers, 'x-forwarded-proto': 'https' };
    const outgoing = request(
      direct + incoming.url,
      { method: incoming.method, headers, agent: false },
      (answer) => answer.pipe(response.writeHead(answer.statusCode!, answer.headers)),
    );
    incoming.pipe(outgoing.on('error', () => response.destroy()));
  });
  return {
    ...front,
    direct,
    [Symbol.dispose]() {
      child.kill('SIGKILL');
      for (const part of [front, home]) part[Symbol.dispose]();
    },
  };
}
