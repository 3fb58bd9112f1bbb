import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';

/** An HTTP server on a free loopback port. Disposing of it also ends the replies under way. */
export async function mockServer(listener: RequestListener) {
  const server = createServer(listener);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    async [Symbol.asyncDispose]() {
      const closed = once(server.close(), 'close');
      server.closeAllConnections();
      await closed;
    },
  };
}

/** The reply to the request with this number, counted from 1. A string is a reply of just that text. */
export async function scriptedReply(script, number: number, request) {
  const scripted = Array.isArray(script) ? script[number - 1] : await script(request);
  if (scripted === undefined) throw new Error(`the script has no reply for request ${number}`);
  return typeof scripted === 'string' ? { text: scripted } : scripted;
}

export const serverSentEvents = (events): string =>
  events
    .map((event) => `${event.type ? `event: ${event.type}\n` : ''}data: ${JSON.stringify(event)}\n\n`)
    .join('');
