import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { buffer, text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { createDial } from '../../../../src/broker/egress/dial.js';
import { createProxyServer } from '../../../../src/broker/egress/egress.js';
import { LIMITS } from '../../../../src/core/limits.js';
import { tempProject } from '../../../support/temp-project.js';
import { listening, proxiedSandbox } from './proxied-sandbox.js';

const fetchScript = (url, init = '{}') =>
  `node -e 'fetch("${url}", ${init}).then((r) => r.text()).then(console.log, (e) => console.log(e.cause.message))'`;
const echo = async (request, response) =>
  response.end(`${request.method} ${request.url} ${await text(request)}.`);

async function tunnel(sandbox, host) {
  const socket = net.connect({ port: sandbox.port, host: '127.0.0.1', allowHalfOpen: true });
  socket.write(`CONNECT ${host} HTTP/1.1\r\n\r\n`);
  await once(socket, 'readable');
  expect(String(socket.read())).toContain(' 200 ');
  return socket;
}

test('plain HTTP reaches an allowed port, and a refusal says what to allow', async () => {
  let strayRequests = 0;
  using open = await listening(http.createServer(echo));
  using closed = await listening(
    http.createServer((_, response) => response.end(`direct ${++strayRequests}`)),
  );
  using sandbox = await proxiedSandbox({ allow: [open.host] });

  const url = `http://${open.host}`;
  expect((await sandbox.sh(`curl -sS -d hi ${url}/a ${url}/b?c`)).all).toBe('POST /a hi.POST /b?c hi.');
  expect((await sandbox.sh(`echo hi | curl -sS -T - ${url}/a`)).all).toBe('PUT /a hi\n.');
  expect((await sandbox.sh(fetchScript(`${url}/f`, '{ method: "PUT", body: "x" }'))).all).toBe('PUT /f x.');

  const advice = `add "${closed.host}" to sandbox.network.allow`;
  expect((await sandbox.sh(`curl -si http://${closed.host}/`)).all).toMatch(
    new RegExp(`^HTTP/1.1 403 .*${advice}`),
  );
  expect((await sandbox.sh(fetchScript(`https://${closed.host}/`))).all).toContain(advice);
  expect(sandbox.events.at(-1)).toMatchObject({
    port: closed.port,
    allowed: false,
    reason: expect.stringContaining(advice),
    cause: `${closed.host} is not allowed.`,
  });
  expect((await sandbox.sh(fetchScript(`http://127.0.0.1:${closed.port}/`))).all).toBe('direct 1');
});

test("curl, fetch, git, npm and pip use the host's registries and CA over TLS", async () => {
  using site = tempProject(
    { 'package/package.json': '{"name":"tiny","version":"1.0.0"}', 'tiny.py': '' },
    { git: true },
  );
  site.write('tiny-1.0.dist-info/METADATA', 'Metadata-Version: 2.1\nName: tiny\nVersion: 1.0\n');
  site.write('tiny-1.0.dist-info/WHEEL', 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n');
  site.write('tiny-1.0.dist-info/RECORD', '');
  const wheel = 'tiny-1.0-py3-none-any.whl';
  const prepare = `git update-server-info && tar czf tiny.tgz package && python3 -m zipfile -c ${wheel} tiny.py tiny-1.0.dist-info &&
    openssl req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=test -addext subjectAltName=DNS:host.docker.internal`;
  execFileSync('sh', ['-c', prepare], { cwd: site.root, stdio: 'pipe' });
  using server = await listening(
    https.createServer({ key: site.read('key'), cert: site.read('cert') }, (request, response) => {
      const path = request.url.split('?')[0];
      if (!site.exists(path)) return response.writeHead(404).end();
      if (!path.endsWith('/')) return response.end(readFileSync(site.path(path)));
      response.writeHead(200, { 'content-type': 'text/html' }).end(`<a href="/${wheel}">${wheel}</a>`);
    }),
  );
  const url = `https://${server.host}`;
  const versions = { '1.0.0': { name: 'tiny', version: '1.0.0', dist: { tarball: `${url}/tiny.tgz` } } };
  site.write('npm/tiny', JSON.stringify({ name: 'tiny', 'dist-tags': { latest: '1.0.0' }, versions }));
  site.write('simple/tiny/hello', 'hello');
  site.write('npmrc', `registry=https://localhost:${server.port}/npm/`);
  using sandbox = await proxiedSandbox({
    openRegistries: true,
    files: { 'package.json': '{}' },
    hostEnv: {
      npm_config_userconfig: site.path('npmrc'),
      PIP_INDEX_URL: `https://localhost:${server.port}/simple`,
      PIP_CERT: site.path('cert'),
    },
  });

  for (const command of [`curl -sS ${url}/simple/tiny/hello`, fetchScript(`${url}/simple/tiny/hello`)])
    expect((await sandbox.sh(command)).all).toBe('hello');
  for (const [command, result] of [
    [`git clone ${url}/.git clone`, 'clone/tiny.py'],
    ['npm install tiny --fetch-retries=0', 'node_modules/tiny/package.json'],
    ['python3 -m pip install --target libs tiny', 'libs/tiny.py'],
  ]) {
    const { all } = await sandbox.sh(command);
    expect(sandbox.folder.exists(result), all).toBe(true);
  }
});

test('a tunnel carries bytes both ways, and each direction ends on its own', async () => {
  using server = await listening(
    net.createServer({ allowHalfOpen: true }, (socket) => {
      const chunks = [];
      socket.on('data', (chunk) => chunks.push(chunk)).on('end', () => socket.end(Buffer.concat(chunks)));
    }),
  );
  using sandbox = await proxiedSandbox({ allow: [server.host] });
  const sent = randomBytes(8_000_000);
  const socket = await tunnel(sandbox, server.host);
  socket.end(sent);
  expect((await buffer(socket)).equals(sent)).toBe(true);
});

test('a side that does not read holds the other back, and the channel takes its connections with it', async () => {
  const listener = net.createServer();
  using server = await listening(listener);
  using sandbox = await proxiedSandbox({ allow: [server.host] });
  const [[far], near] = await Promise.all([once(listener, 'connection'), tunnel(sandbox, server.host)]);
  const mebibytesAccepted = async (socket) => {
    socket.on('error', () => {});
    let count = 0;
    const write = () => new Promise((resolve) => socket.write(Buffer.alloc(1 << 20), () => resolve(true)));
    while (count < 200 && (await Promise.race([write(), sleep(500, false)]))) count++;
    return count;
  };
  for (const count of await Promise.all([far, near].map(mebibytesAccepted))) expect(count).toBeLessThan(100);

  for (const channel of [sandbox.broker, sandbox.runner]) channel.close(new Error('gone'));
  await Promise.all(
    [far, near].map((socket) => new Promise((resolve) => socket.resume().once('close', resolve))),
  );
});

test('connections are capped, and calls out of turn are refused', async () => {
  using sandbox = await proxiedSandbox();
  const { runner } = sandbox;
  const opened = await Promise.all(
    Array.from({ length: LIMITS.connectionsPerSandbox }, () => runner.call('egress.open')),
  );
  expect((await sandbox.sh(`curl -si http://127.0.0.1:${sandbox.port}/`)).all).toMatch(
    /503[^]*128 connections/,
  );

  const id = opened[0].result;
  await expect(runner.call('egress.write', { id }, Buffer.from('x'))).rejects.toThrow('closed');
  await expect(runner.call('egress.write', id, Buffer.alloc(2 << 20))).rejects.toThrow('must hold');
  const answer = runner.call('egress.read', id);
  await expect(runner.call('egress.read', id)).rejects.toThrow('out of turn');
  await runner.call('egress.write', id, Buffer.from('\x00not HTTP\r\n\r\n'));
  expect(String((await answer).body)).toContain(' 400 ');
  await runner.call('egress.close', id);
  expect((await sandbox.sh(`curl -si http://127.0.0.1:${sandbox.port}/`)).all).toContain('This is a proxy');
});

test("allowed traffic goes through the host's own proxy, with its login", async () => {
  const seen = [];
  const note = ({ method, url, headers }) =>
    seen.push(`${method} ${url} ${atob(headers['proxy-authorization'].slice(6))}`);
  const listener = http.createServer((request, response) => response.end(`answer ${note(request)}`));
  listener.on('connect', (request, socket) => {
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    socket.once('data', () => socket.end(`HTTP/1.1 200 OK\r\n\r\nanswer ${note(request)}`));
  });
  using upstream = await listening(listener);
  const proxy = `http://me:p%40ss@127.0.0.1:${upstream.port}`;
  const target = { host: '127.0.0.1', port: upstream.port };
  const dial = createDial(
    { checkName() {}, checkAddress() {} },
    { proxies: { http: proxy, https: proxy }, certificates: [] },
  );
  const server = createProxyServer(dial, () => {});
  using front = await listening(server);

  const url = `http://${target.host}:${target.port}/a`;
  const curl = (...flags) =>
    execa('curl', ['-sS', '--noproxy', '', '-x', `127.0.0.1:${front.port}`, ...flags, url]);
  expect([(await curl()).stdout, (await curl('-p')).stdout]).toEqual(['answer 1', 'answer 2']);
  expect(seen).toEqual([`GET ${url} me:p@ss`, `CONNECT ${target.host}:${target.port} me:p@ss`]);
});
