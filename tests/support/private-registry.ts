import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, statSync } from 'node:fs';
import http, { type IncomingHttpHeaders, type RequestListener } from 'node:http';
import https from 'node:https';
import type { AddressInfo } from 'node:net';
import { tempProject } from './temp-project.js';

export const PASSWORD = 'p@ss/w0rd-of-the-host';
export const BASIC = `Basic ${btoa(`me:${PASSWORD}`)}`;

/** A server on loopback that notes each request. With `tls`, `caFile` names its self-signed certificate. */
export async function startRegistry(listener: RequestListener, { tls = true } = {}) {
  const keys = tempProject();
  const requests: { method: string; url: string; headers: IncomingHttpHeaders }[] = [];
  const noting: RequestListener = (request, response) => {
    requests.push({ method: request.method!, url: request.url!, headers: request.headers });
    listener(request, response);
  };
  const certify =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=test ' +
    '-addext subjectAltName=DNS:localhost';
  execFileSync('openssl', certify.split(' '), { cwd: keys.root, stdio: 'pipe' });
  const server = tls
    ? https.createServer({ key: keys.read('key'), cert: keys.read('cert') }, noting)
    : http.createServer(noting);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  const scheme = tls ? 'https' : 'http';
  return {
    requests,
    caFile: keys.path('cert'),
    /** As this machine's settings name it. */
    host: `localhost:${port}`,
    url: `${scheme}://localhost:${port}`,
    urlWithLogin: `${scheme}://me:${encodeURIComponent(PASSWORD)}@localhost:${port}`,
    sandboxHost: `host.docker.internal:${port}`,
    sandboxUrl: `${scheme}://host.docker.internal:${port}`,
    [Symbol.dispose]() {
      server.close().closeAllConnections();
      keys[Symbol.dispose]();
    },
  };
}

/** Serves a folder to those who send one of these Authorization headers. */
export function protectedFolder(root: string, ...accepted: string[]): RequestListener {
  return ({ url, headers }, response) => {
    const path = root + decodeURIComponent(url!);
    if (!accepted.includes(headers.authorization!)) response.writeHead(401).end();
    else if (statSync(path, { throwIfNoEntry: false })?.isFile()) response.end(readFileSync(path));
    else response.writeHead(404).end();
  };
}
