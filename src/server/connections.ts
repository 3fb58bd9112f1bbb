/** Keeps slow and stalled clients from holding the server's memory, or holding up its stop. */
import type { Socket } from 'node:net';
import { Readable } from 'node:stream';
import { errorCodes, type FastifyReply, type FastifyRequest } from 'fastify';
import { jsonExcess } from '../protocol/json-structure.js';
import { type App, HttpError } from './http.js';
import { SMALL_BODY_BYTES, type Spool, SpooledBody } from './spool.js';

/** Well above the 20 s for which the server itself keeps a poll or an event stream waiting. */
export const IDLE_MS = 60_000;
/** Well within the 10 s after which `docker stop` kills. A request that is cut off can be repeated. */
const STOP_GRACE_MS = 3000;
const MAX_PIPELINED_REQUESTS = 8;
/** A real body has fewer values than one for every so many bytes of its route's limit. */
const BYTES_PER_VALUE = 16;

/** `folder` takes the large bodies that wait for a client. */
export function guardConnections(app: App, folder: string): void {
  const spool: Spool = { folder, bytesInMemory: 0 };
  limitPipelining(app);
  spoolRequests(app, spool);
  app.addHook('onSend', async (_request, reply, payload) => spoolReply(reply, payload, spool));
  app.addHook('preClose', async () => {
    const cutOff = setTimeout(() => app.server.closeAllConnections(), STOP_GRACE_MS).unref();
    app.server.once('close', () => clearTimeout(cutOff));
  });
}

/** One packet can hold a thousand requests, whose answers would all wait in memory for a client that reads none. */
function limitPipelining(app: App): void {
  const unanswered = new WeakMap<Socket, number>();
  const count = (socket: Socket, change: number): number => {
    unanswered.set(socket, (unanswered.get(socket) ?? 0) + change);
    return unanswered.get(socket)!;
  };
  app.addHook('onRequest', async ({ socket }, reply) => {
    reply.raw.once('close', () => count(socket, -1));
    if (count(socket, 1) <= MAX_PIPELINED_REQUESTS) return;
    reply.header('connection', 'close');
    throw new HttpError(
      429,
      `Over ${MAX_PIPELINED_REQUESTS} requests wait on this connection. Read their answers first.`,
    );
  });
}

function spoolRequests(app: App, spool: Spool): void {
  const parseJson = app.getDefaultJsonParser('error', 'ignore');
  app.removeAllContentTypeParsers();
  app.addContentTypeParser('text/plain', (request: FastifyRequest, payload: Readable) =>
    readText(request, payload, spool),
  );
  app.addContentTypeParser('application/json', async (request: FastifyRequest, payload: Readable) => {
    const text = await readText(request, payload, spool);
    // Clients send this content type with a cancel that has no body, which the default parser refuses.
    if (text === '') return undefined;
    const excess = jsonExcess(text, request.routeOptions.bodyLimit / BYTES_PER_VALUE);
    if (excess) throw new HttpError(413, `The body ${excess}. Send a smaller one.`);
    return new Promise((resolve, reject) => {
      void parseJson(request, text, (error, body) => (error ? reject(error) : resolve(body)));
    });
  });
}

async function readText(request: FastifyRequest, payload: Readable, spool: Spool): Promise<string> {
  const { bodyLimit } = request.routeOptions;
  const checkSize = (bytes: number): void => {
    if (bytes > bodyLimit) throw new errorCodes.FST_ERR_CTP_BODY_TOO_LARGE();
  };
  checkSize(Number(request.headers['content-length']));
  using body = new SpooledBody(spool);
  try {
    for await (const chunk of payload.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
      checkSize(body.size + chunk.length);
      body.append(chunk);
    }
  } catch (error) {
    throw payload.errored ? new HttpError(400, 'The body was cut off. Send it again.') : error;
  }
  return body.whole().toString();
}

function spoolReply(reply: FastifyReply, payload: unknown, spool: Spool): unknown {
  const isLarge =
    (typeof payload === 'string' || Buffer.isBuffer(payload)) && payload.length > SMALL_BODY_BYTES;
  const { socket } = reply.request;
  if (!isLarge || socket.destroyed) return payload;
  const bytes = typeof payload === 'string' ? Buffer.from(payload) : payload;
  const body = new SpooledBody(spool);
  const release = (): void => {
    socket.off('close', release);
    body[Symbol.dispose]();
  };
  // An answer that still waits behind another gets no event of its own when the connection closes.
  for (const emitter of [socket, reply.raw]) emitter.once('close', release);
  try {
    body.append(bytes);
  } catch {
    // Results must stay readable on a full disk, so this one is sent from memory.
    release();
  }
  if (!body.isOnDisk) return bytes;
  reply.header('content-length', body.size);
  return Readable.from(body.pieces(), { objectMode: false });
}
