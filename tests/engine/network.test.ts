import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { connect } from 'node:net';
import { Readable } from 'node:stream';
import { describe, expect, test } from 'vitest';
import { manifestProject } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';
import { tempProject } from '../support/temp-project.js';

const HOST = 'host.docker.internal';
const MEGABYTES = 200;

async function listen(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  return { port, address: `${HOST}:${port}`, [Symbol.dispose]: () => server.close().closeAllConnections() };
}

/** An npm package, a wheel, a git repository and a certificate, as files to serve. */
function site() {
  const info = 'tiny-1.0.dist-info';
  const files = tempProject(
    {
      'hello.txt': 'hello\n',
      'package/package.json': '{"name":"tiny","version":"1.0.0"}',
      'tiny.py': '',
      [`${info}/METADATA`]: 'Metadata-Version: 2.1\nName: tiny\nVersion: 1.0\n',
      [`${info}/WHEEL`]: 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n',
      [`${info}/RECORD`]: '',
    },
    { git: true },
  );
  const script = `git update-server-info && tar czf tiny.tgz package &&
    git archive -o tiny-1.0-py3-none-any.whl --format=zip HEAD tiny.py ${info} &&
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test \\
      -addext subjectAltName=DNS:${HOST},DNS:outside.test -keyout key.pem -out cert.pem`;
  execFileSync('sh', ['-c', script], { cwd: files.root, stdio: 'pipe' });
  const serve = (request, response) => {
    const path = request.url.replace(/\?.*/, '');
    const origin = `${request.socket.encrypted ? 'https' : 'http'}://${request.headers.host}`;
    const version = { name: 'tiny', version: '1.0.0', dist: { tarball: `${origin}/tiny.tgz` } };
    if (path === '/large') Readable.from(Array(MEGABYTES).fill(Buffer.alloc(2 ** 20))).pipe(response);
    else if (path === '/tiny')
      response.end(
        JSON.stringify({ name: 'tiny', 'dist-tags': { latest: '1.0.0' }, versions: { '1.0.0': version } }),
      );
    else if (path === '/simple/tiny/')
      response.setHeader('content-type', 'text/html').end('<a href="/tiny-1.0-py3-none-any.whl">tiny</a>');
    else if (existsSync(files.path(path))) response.end(readFileSync(files.path(path)));
    else response.writeHead(404).end();
  };
  return Object.assign(files, { serve, tls: { key: files.read('key.pem'), cert: files.read('cert.pem') } });
}

const fetches = (url) => `node -e 'fetch("${url}").then((r) => r.text()).then(console.log)' | grep hello`;

describe.concurrent('the network of a sandbox', () => {
  test('a server in it is reached by its own host name, past the proxy', async () => {
    const url = 'http://sandbox:8123/hello.txt';
    const commands = [
      'test "$(hostname)" = sandbox',
      'python3 -m http.server 8123 >/dev/null 2>&1 &',
      `curl -sf --retry 20 --retry-connrefused --retry-delay 1 ${url} | grep hello`,
      fetches(url),
    ];
    const sandbox = { network: { allow: ['npm'] } };
    using project = manifestProject({ sandbox, streams: { s: { commands } } }, { 'hello.txt': 'hello\n' });
    const run = await project.run();
    expect(run.exitCode, run.stderr).toBe(0);
  });

  test('npm, pip, git, curl and fetch work over HTTP, and over TLS with an extra CA', async () => {
    using files = site();
    using plain = await listen(createServer(files.serve));
    using secure = await listen(createTlsServer(files.tls, files.serve));
    const clients = (url) => [
      `curl -fsS ${url}/hello.txt | grep hello`,
      fetches(`${url}/hello.txt`),
      `git clone -q ${url}/.git /tmp/clone && test -f /tmp/clone/hello.txt`,
      `npm i --prefix /tmp/npm --registry ${url} tiny && test -d /tmp/npm/node_modules/tiny`,
      `pip download -d /tmp/pip --trusted-host ${plain.address} -i ${url}/simple tiny && ls /tmp/pip/*.whl`,
    ];
    const get = {
      owns: ['size.txt'],
      commands: [
        ...clients(`http://${plain.address}`),
        `curl -fsS http://${plain.address}/large | wc -c > size.txt`,
      ],
      verify: clients(`https://${secure.address}`),
    };
    using project = manifestProject({
      sandbox: { network: { allow: [plain.address, secure.address] } },
      streams: { get },
    });

    const run = await project.run({ env: { NODE_EXTRA_CA_CERTS: files.path('cert.pem') } });

    expect(run.exitCode, run.stderr).toBe(0);
    expect(Number(project.read('size.txt'))).toBe(MEGABYTES * 2 ** 20);
    expect(project.events()).toContainEqual(
      expect.objectContaining({ type: 'connection', host: HOST, port: secure.port, allowed: true }),
    );
  });

  test("this machine's proxy carries the connections, and its login stays outside", async () => {
    using files = site();
    using secure = await listen(createTlsServer(files.tls, files.serve));
    const seen = [];
    const note = ({ method, url, headers }) => seen.push([method, url, headers['proxy-authorization']]);
    const server = createServer((request, response) => note(request) && response.end('hello'));
    server.on('connect', (request, client) => {
      note(request);
      client.write('HTTP/1.1 200 OK\r\n\r\n');
      const onward = connect(secure.port, '127.0.0.1');
      for (const socket of [client, onward]) socket.on('error', () => socket.destroy());
      client.pipe(onward).pipe(client);
    });
    using proxy = await listen(server);
    const target = `outside.test:${secure.port}`;
    const curl = (scheme) => `curl -fsS ${scheme}://${target}/hello.txt | grep hello`;
    const get = { owns: ['a'], commands: [curl('http'), curl('https'), '! env | grep proxy-word'] };
    const allow = [target];
    using project = manifestProject({ sandbox: { network: { allow } }, streams: { get } });
    // Behind such a proxy, outside names do not resolve.
    files.write('no-dns.cjs', "require('dns').promises.lookup = () => Promise.reject(new Error('no DNS'));");
    const url = `http://user:proxy-word@127.0.0.1:${proxy.port}`;

    const run = await project.run({
      env: {
        NODE_OPTIONS: `--require ${files.path('no-dns.cjs')}`,
        http_proxy: url,
        https_proxy: url,
        no_proxy: 'none.test',
        NODE_EXTRA_CA_CERTS: files.path('cert.pem'),
      },
    });

    const login = `Basic ${btoa('user:proxy-word')}`;
    expect(run.exitCode, run.stderr).toBe(0);
    expect(seen).toEqual([
      ['GET', `http://${target}/hello.txt`, login],
      ['CONNECT', target, login],
    ]);
  });

  test('a refusal tells the agent why, and the user what to allow', async () => {
    using other = await listen(createServer());
    await using mock = await mockAnthropic([
      {
        tools: ['curl -sS https://refused.test/; touch a', `node -e 'fetch("https://refused.test/")'`].map(
          (command) => ({ name: 'bash', input: { command } }),
        ),
      },
      'Done.',
    ]);
    const sandbox = { network: { allow: [other.address] } };
    using project = manifestProject({
      sandbox,
      streams: {
        ask: { owns: ['a'], plan: 'Fetch it.' },
        offline: { commands: ['echo "getaddrinfo EAI_AGAIN"; false'] },
      },
    });

    const run = await project.run({ env: mock.env });

    const remedy = 'add "refused.test" to sandbox.network.allow';
    expect(run.stderr).toContain(remedy);
    expect(run.streams.offline.error).toContain('sandbox.network.allow');
    expect(mock.requests[1].lastToolResults.map(({ output }) => output)).toEqual([
      expect.stringContaining(remedy),
      expect.stringContaining(remedy),
    ]);
  });
});
