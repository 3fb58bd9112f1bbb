import { once } from 'node:events';
import { type AddressInfo, createServer, type Server, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { PROXY_PORT } from '../protocol/calls.js';
import type { RunnerChannel } from '../protocol/channel.js';
import { codeOf, messageOf } from '../protocol/error-details.js';

const BUFFER_BYTES = 256 * 1024;
const MAX_REFUSALS = 5;

/** The part of the broker that gets a port's bytes. */
type Service = 'egress' | 'gateway';

/** Whether a connection may be served. Default: all are. */
type Admits = (socket: Socket) => boolean;

/**
 * The sandbox's HTTP and CONNECT proxy. It only tunnels bytes: the broker reads the requests and
 * decides, because nothing in a container can be trusted to.
 */
export async function startProxy(
  channel: RunnerChannel,
  port = PROXY_PORT,
  admits?: Admits,
): Promise<{ port: number; refusals: Set<string> }> {
  // Why the broker refused connections. The session empties this when it shows them to the agent.
  const refusals = new Set<string>();
  channel.handle('egress.refused', (reason) => {
    if (refusals.size < MAX_REFUSALS) refusals.add(String(reason));
  });
  return { port: await tunnelPort(channel, 'egress', port, admits), refusals };
}

/** Listens on a loopback port, and tunnels every connection to the broker. Returns the port. */
export async function tunnelPort(
  channel: RunnerChannel,
  service: Service,
  port: number,
  admits?: Admits,
): Promise<number> {
  const sockets = new Set<Socket>();
  const server = createServer(
    { allowHalfOpen: true, noDelay: true, highWaterMark: BUFFER_BYTES },
    (socket) => {
      sockets.add(socket);
      socket.on('close', () => sockets.delete(socket));
      socket.on('error', () => socket.destroy());
      if (admits?.(socket) ?? true) void tunnelConnection(channel, service, socket);
      else
        socket.resume().end('HTTP/1.1 403 Forbidden\r\nconnection: close\r\n\r\nA service has no network.\n');
    },
  );
  await listen(server, port);
  void channel.closed.then(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return (server.address() as AddressInfo).port;
}

/** In a task's container, the last runner frees the port only once it has seen its link close. */
async function listen(server: Server, port: number, tries = 20): Promise<void> {
  try {
    await once(server.listen(port, '127.0.0.1'), 'listening');
  } catch (error) {
    if (codeOf(error) !== 'EADDRINUSE' || tries === 0) throw error;
    await sleep(200);
    await listen(server, port, tries - 1);
  }
}

async function tunnelConnection(channel: RunnerChannel, service: Service, socket: Socket): Promise<void> {
  const closed = new Promise((resolve) => socket.once('close', resolve));
  let id: unknown;
  try {
    id = (await channel.call(`${service}.open`, undefined)).result;
  } catch (error) {
    socket.resume().end(`HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\n\r\n${messageOf(error)}\n`);
    return;
  }
  void closed.then(() => channel.notify(`${service}.close`, id));
  // A failed upload leaves the socket open, so that the download can still deliver the rest of the answer.
  upload(channel, service, id, socket).catch(() => socket.resume());
  download(channel, service, id, socket).catch(() => socket.destroy());
}

async function upload(channel: RunnerChannel, service: Service, id: unknown, socket: Socket): Promise<void> {
  for await (const chunk of socket.iterator({ destroyOnReturn: false }))
    await channel.call(`${service}.write`, id, chunk as Buffer);
  await channel.call(`${service}.end`, id);
}

async function download(
  channel: RunnerChannel,
  service: Service,
  id: unknown,
  socket: Socket,
): Promise<void> {
  for (;;) {
    const { body } = await channel.call(`${service}.read`, id);
    if (body.length === 0) break;
    await new Promise<void>((resolve, reject) =>
      socket.write(body, (error) => (error ? reject(error) : resolve())),
    );
  }
  socket.end();
}
