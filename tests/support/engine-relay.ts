import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { Transform } from 'node:stream';

/** The engine on a loopback TCP port. `cut` drops every connection, and `restore` listens again. */
export async function engineRelay(engineHost, changeRequest = (chunk) => chunk) {
  const { protocol, pathname: path, hostname: host, port: enginePort } = new URL(engineHost);
  const address = protocol === 'unix:' ? { path } : { host, port: enginePort };
  const sockets = new Set();
  const server = createServer({ allowHalfOpen: true }, (client) => {
    const upstream = connect({ ...address, allowHalfOpen: true });
    for (const [from, to] of [
      [client, upstream],
      [upstream, client],
    ]) {
      sockets.add(from);
      from.on('error', () => to.destroy()).on('close', () => sockets.delete(from) && to.end());
    }
    const changed = new Transform({
      transform: (chunk, _encoding, done) => done(null, changeRequest(chunk)),
    });
    client.pipe(changed).pipe(upstream).pipe(client);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  const cut = () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  };
  return {
    host: `tcp://127.0.0.1:${port}`,
    cut,
    restore: () => once(server.listen(port, '127.0.0.1'), 'listening'),
    [Symbol.dispose]: cut,
  };
}

/** The real engine, behind a relay that misspells some of a container's settings. */
export function relayIgnoring(engineHost, settings) {
  const setting = new RegExp(`"(${settings.join('|')})":`, 'g');
  const misspell = (text) => text.replace(setting, (_, name) => `"_${name.slice(1)}":`);
  return engineRelay(engineHost, (chunk) =>
    chunk.includes('"HostConfig"') ? Buffer.from(misspell(chunk.toString('latin1')), 'latin1') : chunk,
  );
}
