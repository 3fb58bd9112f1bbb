import { once } from 'node:events';
import { createServer } from 'node:net';

let nextPort = 20_000 + (process.pid % 100) * 100;

/** For a program that cannot pick its own. It lies below those that the kernel hands out, so no other test gets it first. */
export async function freePort(): Promise<number> {
  const port = nextPort++;
  const server = createServer().listen(port, '127.0.0.1');
  try {
    await once(server, 'listening');
  } catch (error) {
    if (error.code === 'EADDRINUSE') return freePort();
    throw error;
  }
  await once(server.close(), 'close');
  return port;
}
