/**
 * A sandbox's only way to the network: an HTTP proxy on the host, which asks the policy about every connection.
 */
import { createServer, type IncomingMessage, request, type Server, type ServerResponse } from 'node:http';
import { type Duplex, pipeline } from 'node:stream';
import { LIMITS } from '../../core/limits.js';
import { formatHostPort } from '../../protocol/allow-rule.js';
import type { Channel } from '../../protocol/channel.js';
import { codeOf, messageOf } from '../../protocol/error-details.js';
import { type ClientSettings, clientSettings } from './client-settings.js';
import { createDial, type Dial, type Route } from './dial.js';
import { createPolicy, EgressRefusal } from './policy.js';
import type { HostRegistries } from './registries.js';
import { type Target, targetOfUrl } from './target.js';
import { serveTunnelled } from './tunnel.js';
import { proxyAuthorization } from './upstream-proxy.js';

const HOP_HEADERS = /^(connection|keep-alive|proxy-.*|te|trailer|upgrade|host|expect)$/i;
const BAD_TARGET: Failure = {
  status: 400,
  text: 'This is a proxy: send a whole http:// URL, or CONNECT host:port.',
};

interface EgressOptions {
  allow: string[];
  registries: HostRegistries;
  /** True for setup, which may reach every package registry. */
  openRegistries: boolean;
  onConnection(event: ConnectionEvent): void;
}

interface Egress extends ClientSettings {
  /** Answers one sandbox's proxy, until it is disposed or the channel closes. */
  serve(channel: Channel): Disposable;
}

interface ConnectionEvent extends Target {
  allowed: boolean;
  /** Why it was refused, or why an allowed connection failed. */
  reason?: string;
  /** The reason for a refusal, without its advice about the manifest. */
  cause?: string;
}

interface Failure {
  status: number;
  text: string;
}

type Open = (
  target: Target,
  purpose: 'tunnel' | 'request',
  client: Duplex | ServerResponse,
) => Promise<Route | Failure>;

export function createEgress(options: EgressOptions): Egress {
  const { allow, registries, openRegistries } = options;
  const dial = createDial(createPolicy(allow, registries, openRegistries), registries);
  return {
    ...clientSettings(registries, {
      hasNetwork: openRegistries || allow.length > 0,
      isSetup: openRegistries,
    }),
    serve: (channel) =>
      serveTunnelled(
        channel,
        'egress',
        createProxyServer(dial, (event) => {
          // Most clients drop the body of a refused CONNECT, so the agent is told directly.
          if (!event.allowed) channel.notify('egress.refused', event.reason);
          options.onConnection(event);
        }),
        LIMITS.connectionsPerSandbox,
      ),
  };
}

/** An HTTP proxy that listens nowhere: connections are handed to it with `emit('connection')`. */
export function createProxyServer(dial: Dial, onConnection: (event: ConnectionEvent) => void): Server {
  const open: Open = async (target, purpose, client) => {
    const gone = new AbortController();
    client.once('close', () => gone.abort());
    try {
      const route = await dial(target, purpose, gone.signal);
      onConnection({ ...target, allowed: true });
      return route;
    } catch (error) {
      const allowed = !(error instanceof EgressRefusal);
      const reason = allowed ? unreachable(target, error) : error.message;
      // A client that hangs up first says nothing about the host.
      if (allowed && gone.signal.aborted) onConnection({ ...target, allowed });
      else onConnection({ ...target, allowed, reason, ...(!allowed && { cause: error.cause }) });
      return { status: allowed ? 502 : 403, text: reason };
    }
  };

  const server = createServer({ requireHostHeader: false });
  const busy = new WeakSet<Duplex>();
  // Lets a client that has finished sending still get its answer.
  Object.assign(server, { httpAllowHalfOpen: true });
  server.on('request', (incoming, response) => {
    // Pipelined requests would each open a socket, past the cap on connections.
    if (busy.has(incoming.socket)) {
      incoming.socket.destroy();
      return;
    }
    busy.add(incoming.socket);
    forward(incoming, response, open, () => busy.delete(incoming.socket)).catch(() => response.destroy());
  });
  server.on('connect', (incoming, client, head) => {
    tunnel(incoming, client, head, open).catch(() => client.destroy());
  });
  server.on('clientError', (_error, client) => {
    if (client.writable && !busy.has(client)) refuse(client, BAD_TARGET);
    else client.destroy();
  });
  return server;
}

async function tunnel(incoming: IncomingMessage, client: Duplex, head: Buffer, open: Open): Promise<void> {
  const url = /^[^/@?#\\]+:\d+$/.test(incoming.url ?? '') ? URL.parse(`http://${incoming.url}`) : null;
  const target = url && targetOfUrl(url);
  const route = target ? await open(target, 'tunnel', client) : BAD_TARGET;
  if ('status' in route) return refuse(client, route);
  client.write('HTTP/1.1 200 Connection established\r\n\r\n');
  route.socket.write(head);
  route.socket.on('error', () => client.destroy());
  client.pipe(route.socket).pipe(client);
}

async function forward(
  incoming: IncomingMessage,
  response: ServerResponse,
  open: Open,
  release: () => void,
): Promise<void> {
  const url = URL.parse(incoming.url ?? '');
  const target = url?.protocol === 'http:' && targetOfUrl(url);
  if (!url || !target) return fail(response, BAD_TARGET);
  const route = await open(target, 'request', response);
  if ('status' in route) return fail(response, route);

  const { socket, proxy } = route;
  const ownHeaders = Object.entries({
    host: url.host,
    connection: 'close',
    ...(proxy && proxyAuthorization(proxy)),
  });
  const outgoing = request({
    method: incoming.method,
    path: (proxy ? url.origin : '') + url.pathname + url.search,
    headers: [...ownHeaders.flat(), ...endToEndHeaders(incoming)],
    createConnection: () => socket,
  });
  outgoing.on('error', (error) => fail(response, { status: 502, text: unreachable(target, error) }));
  outgoing.on('response', (answer) => {
    try {
      response.writeHead(answer.statusCode ?? 502, endToEndHeaders(answer, /^transfer-encoding$/i));
    } catch (error) {
      outgoing.destroy(error as Error);
      return;
    }
    answer.once('end', release);
    pipeline(answer, response, () => socket.destroy());
  });
  incoming.pipe(outgoing);
}

function fail(response: ServerResponse, failure: Failure): void {
  const headers = { 'content-type': 'text/plain', connection: 'close' };
  if (response.headersSent) response.destroy();
  else response.writeHead(failure.status, statusText(failure), headers).end(`${failure.text}\n`);
}

/** Like `fail`, for a client that has only a socket and no `ServerResponse`. */
function refuse(client: Duplex, failure: Failure): void {
  const body = `${failure.text}\n`;
  const headers = `content-length: ${Buffer.byteLength(body)}\r\nconnection: close`;
  client.resume().end(`HTTP/1.1 ${failure.status} ${statusText(failure)}\r\n${headers}\r\n\r\n${body}`);
}

function endToEndHeaders({ rawHeaders }: IncomingMessage, alsoDropped?: RegExp): string[] {
  return rawHeaders.filter((_, index) => {
    const name = rawHeaders[index - (index % 2)]!;
    return !HOP_HEADERS.test(name) && !alsoDropped?.test(name);
  });
}

function unreachable({ host, port }: Target, error: unknown): string {
  return `${formatHostPort(host, port)} is allowed, but could not be reached: ${codeOf(error) ?? messageOf(error)}.`;
}

/** The reason goes in the status line too, since many clients drop the body of a failed CONNECT. */
function statusText({ text }: Failure): string {
  return text.replace(/[^ -~]/g, ' ');
}
