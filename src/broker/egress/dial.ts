/** Opens a connection for a sandbox if the policy allows it, directly or through this machine's own proxy. */
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import { connect, isIP, type Socket } from 'node:net';
import { formatHostPort, SUPERVISOR_HOST } from '../../protocol/allow-rule.js';
import type { EgressPolicy } from './policy.js';
import type { HostRegistries } from './registries.js';
import { type Target, targetOfUrl } from './target.js';
import { proxyAuthorization, upstreamProxyFor } from './upstream-proxy.js';

const CONNECT_TIMEOUT_MS = 30_000;

export interface Route {
  socket: Socket;
  /** Set when the socket leads to an upstream proxy, which expects whole URLs. */
  proxy?: URL;
}

/** For a `tunnel`, the socket leads to the target itself. For a plain HTTP `request`, it may lead to a proxy. */
export type Dial = (target: Target, purpose: 'tunnel' | 'request', signal: AbortSignal) => Promise<Route>;

export function createDial(policy: EgressPolicy, registries: HostRegistries): Dial {
  return async (target, purpose, signal) => {
    const refusal = policy.checkName(target);
    if (refusal) throw refusal;
    const scheme = purpose === 'tunnel' && target.port !== 80 ? 'https' : 'http';
    const proxy = upstreamProxyFor(registries.proxies, scheme, target);
    const found = await resolve(target.host).catch((error: unknown) => {
      // Behind a proxy, outside names often resolve at the proxy alone.
      if (proxy) return [];
      throw error;
    });
    const refusals = found.map((address) => policy.checkAddress(target, address));
    const addresses = found.filter((_, index) => !refusals[index]);
    const firstRefusal = refusals.find(Boolean);
    // A proxy resolves the name again and may pick any of its addresses, so all of them must be allowed.
    if (firstRefusal && (proxy || addresses.length === 0)) throw firstRefusal;

    signal.throwIfAborted();
    if (!proxy) return { socket: await established(connectTo(target, addresses), 'connect', signal) };
    const socket = await connectToProxy(proxy, registries.certificates, signal);
    return purpose === 'request' ? { socket, proxy } : { socket: await tunnelThrough(socket, proxy, target) };
  };
}

async function resolve(host: string): Promise<string[]> {
  if (host === SUPERVISOR_HOST) return ['127.0.0.1', '::1'];
  if (isIP(host)) return [host];
  return (await lookup(host, { all: true })).map(({ address }) => address);
}

/** Connects to the addresses that were checked, so that a second DNS answer cannot swap them. */
function connectTo({ host, port }: Target, addresses: string[]): Socket {
  const answers = addresses.map((address) => ({ address, family: isIP(address) }));
  return connect({
    host,
    port,
    allowHalfOpen: true,
    noDelay: true,
    autoSelectFamily: true,
    autoSelectFamilyAttemptTimeout: 2000,
    lookup: (_host, _options, answer) => process.nextTick(answer, null, answers),
  });
}

async function connectToProxy(proxy: URL, certificates: string[], signal: AbortSignal): Promise<Socket> {
  const address = targetOfUrl(proxy);
  if (!address) throw new Error("this machine's proxy has no valid host; correct HTTPS_PROXY and HTTP_PROXY");
  if (proxy.protocol === 'http:')
    return established(connect({ ...address, allowHalfOpen: true }), 'connect', signal);
  const tls = await import('node:tls');
  const servername = isIP(address.host) ? undefined : address.host;
  const socket = tls.connect({ ...address, servername, ca: [...tls.rootCertificates, ...certificates] });
  return established(socket, 'secureConnect', signal);
}

/** Waits until the socket has connected. Aborting `signal` destroys the socket, then or at any later time. */
async function established(socket: Socket, event: string, signal: AbortSignal): Promise<Socket> {
  const abort = (): Socket => socket.destroy(new Error('the sandbox closed the connection'));
  socket.on('error', () => socket.destroy());
  signal.addEventListener('abort', abort);
  socket.once('close', () => signal.removeEventListener('abort', abort));
  if (signal.aborted) abort();
  await withTimeout(socket, once(socket, event));
  return socket;
}

async function tunnelThrough(socket: Socket, proxy: URL, { host, port }: Target): Promise<Socket> {
  const path = formatHostPort(host, port);
  const headers = { host: path, ...proxyAuthorization(proxy) };
  const connectRequest = request({ method: 'CONNECT', path, headers, createConnection: () => socket }).end();
  const [response, , head] = (await withTimeout(socket, once(connectRequest, 'connect'))) as [
    IncomingMessage,
    Socket,
    Buffer,
  ];
  if (response.statusCode !== 200) {
    socket.destroy();
    throw new Error(`this machine's proxy answered ${response.statusCode}`);
  }
  if (head.length > 0) socket.unshift(head);
  return socket;
}

function withTimeout<T>(socket: Socket, step: Promise<T>): Promise<T> {
  const timer = setTimeout(() => socket.destroy(new Error('no answer in time')), CONNECT_TIMEOUT_MS);
  return step.finally(() => clearTimeout(timer));
}
