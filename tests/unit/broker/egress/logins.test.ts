import { randomBytes } from 'node:crypto';
import type { RequestListener } from 'node:http';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { startRegistry } from '../../../support/private-registry.js';
import { proxiedSandbox } from './proxied-sandbox.js';

const TOKEN = 'npm_token-of-the-host';
const BEARER = `Bearer ${TOKEN}`;

const answerWithLogin: RequestListener = ({ headers }, response) =>
  void response.writeHead(headers.authorization === BEARER ? 200 : 401).end(`${response.statusCode}\n`);

async function sandboxWithLogin(
  listener: RequestListener,
  { tls = true, allow = ['npm'], trusts = true } = {},
) {
  const registry = await startRegistry(listener, { tls });
  const sandbox = await proxiedSandbox({
    allow,
    hostEnv: {
      [`npm_config_//${registry.host}/npm/:_authToken`]: TOKEN,
      ...(trusts && { NODE_EXTRA_CA_CERTS: registry.caFile }),
    },
  });
  return {
    ...sandbox,
    registry,
    url: registry.sandboxUrl,
    curl: async (args: string) => (await sandbox.sh(`curl -sS --path-as-is ${args}`)).all,
    logins: () => registry.requests.map(({ headers }) => headers.authorization),
    [Symbol.dispose]() {
      for (const part of [sandbox, registry]) part[Symbol.dispose]();
    },
  };
}

describe.each([true, false])('with TLS: %s', (tls) => {
  test('a read of a package gets the login, and nothing else does', async () => {
    using sandbox = await sandboxWithLogin(answerWithLogin, { tls });
    const { url, curl, registry } = sandbox;

    expect(await curl(`${url}/npm/a ${url}/npm/a/-/a-1.0.0.tgz ${url}/npm/-/whoami ${url}/npm/../a`)).toBe(
      '200\n200\n401\n401',
    );
    expect(await curl(`-I ${url}/npm/a ${url}/npm/b`)).toMatch(/ 200 [^]* 200 /);
    expect(await curl(`-i -X PUT -d '{}' ${url}/npm/a`)).toContain('only to read packages');
    const script = `fetch("${url}/npm/a").then((answer) => console.log(answer.statusText))`;
    expect((await sandbox.sh(`node -e '${script}'`)).all).toBe('OK');

    const headers = [
      'Host: other.test',
      'X-HTTP-Method-Override: DELETE',
      'Range: bytes=0-1',
      'Authorization: mine',
    ];
    await curl(`${headers.map((header) => `-H '${header}'`).join(' ')} -X GET -d body ${url}/npm/a`);
    const { host, authorization, ...others } = registry.requests.at(-1)!.headers;
    expect([host, authorization]).toEqual([registry.sandboxHost, BEARER]);
    expect(Object.keys(others).sort()).toEqual(['accept', 'accept-encoding', 'connection', 'user-agent']);
  });

  test('a redirect does not take the login along', async () => {
    using other = await startRegistry((_, response) => response.end('file'), { tls: false });
    using sandbox = await sandboxWithLogin(
      ({ url }, response) => {
        const location = url === '/npm/a.tgz' ? `${other.sandboxUrl}/npm/a.tgz?token=${TOKEN}` : '/npm/a.tgz';
        response.writeHead(302, { location }).end();
      },
      { tls, allow: ['npm', other.sandboxHost] },
    );
    expect(await sandbox.curl(`--location-trusted ${sandbox.url}/npm/b.tgz`)).toBe('file');
    expect(sandbox.logins()).toEqual([BEARER, BEARER]);
    expect(JSON.stringify(other.requests)).not.toContain(TOKEN);
  });
});

test('an answer that quotes the login reaches the sandbox without it, and a file arrives whole', async () => {
  const file = randomBytes(3_000_000);
  using sandbox = await sandboxWithLogin(({ url }, response) => {
    const quoting = { 'set-cookie': 'session=1', 'x-seen': TOKEN, etag: TOKEN };
    if (url === '/npm/a.tgz') return void response.end(file);
    if (url === '/npm/brotli') return void response.writeHead(200, { 'content-encoding': 'br' }).end(TOKEN);
    if (url === '/npm/zipped')
      return void response.writeHead(200, { 'content-encoding': 'gzip' }).end(gzipSync(`<${btoa(TOKEN)}>`));
    response
      .writeHead(500, TOKEN, quoting)
      .write(`<${TOKEN.slice(0, 9)}`, () => response.end(`${TOKEN.slice(9)}>`));
  });
  const { url, curl } = sandbox;

  const failure = await curl(`-i ${url}/npm/a`);
  expect(failure).toMatch(/ 500 [^]*<x+>$/);
  expect(failure).not.toMatch(/token-of|session/);
  expect(await curl(`${url}/npm/zipped`)).toMatch(/^<x+>$/);
  expect(await curl(`${url}/npm/brotli`)).toContain('an encoding that was not asked for');
  expect(await curl(`${url}/npm/a.tgz | base64 -w0`)).toBe(file.toString('base64'));
});

test('a refused login is reported with its source, and does not close what is public', async () => {
  using sandbox = await sandboxWithLogin(({ url, headers }, response) => {
    const isOpen = url === '/npm/public' && !headers.authorization;
    response.writeHead(isOpen ? 200 : 403).end(`seen: ${headers.authorization}`);
  });
  const { url, curl } = sandbox;

  expect(await curl(`${url}/npm/public`)).toBe('seen: undefined');
  expect(sandbox.events.filter(({ reason }) => reason)).toEqual([]);
  const reason = /refused the login from the npm_config variables for \/npm\/private\. Renew it/;
  expect(await curl(`-i ${url}/npm/private`)).toMatch(reason);
  expect(sandbox.events.at(-1).reason).toMatch(reason);
  await curl(`${url}/other/a`);
  expect(sandbox.events.at(-1).reason).toContain(
    "which got no login: this machine's is for the packages of /npm/",
  );
});

test('a registry that closes idle connections is dialled again', async () => {
  using sandbox = await sandboxWithLogin((request, response) => {
    response.once('finish', () => request.socket.end());
    answerWithLogin(request, response);
  });
  expect(await sandbox.curl(`${sandbox.url}/npm/a[1-20]`)).toMatch(/^(200\n){19}200$/);
});

test('no login goes to a server whose certificate this machine does not trust', async () => {
  using sandbox = await sandboxWithLogin(answerWithLogin, { trusts: false });
  expect(await sandbox.curl(`${sandbox.url}/npm/a`)).toMatch(/SELF_SIGNED.*NODE_EXTRA_CA_CERTS/);
  expect(sandbox.logins()).toEqual([]);
});

test('a login does not open a registry that the stream may not reach', async () => {
  using sandbox = await sandboxWithLogin(answerWithLogin, { allow: ['pypi'] });
  expect(await sandbox.curl(`${sandbox.url}/npm/a`)).toContain('403');
  expect(sandbox.events.at(-1).reason).toContain('add "npm"');
  expect(sandbox.logins()).toEqual([]);
});
