/** The HTTP messages that the proxy passes between a sandbox and a server, and those that it writes itself. */
import type { ClientRequest, IncomingMessage, ServerResponse } from 'node:http';
import { type Duplex, pipeline } from 'node:stream';

const HOP_HEADERS = /^(connection|keep-alive|proxy-.*|te|trailer|upgrade|host|expect)$/i;

/** Sends the sandbox's request with these headers, as names and values in turn. */
export type Send = (headers: string[], body?: IncomingMessage) => Promise<IncomingMessage>;

export interface Answer {
  status: number;
  statusText?: string;
  headers: string[];
  body: IncomingMessage;
  /** The body goes through these. */
  filters?: Duplex[];
}

export interface Failure {
  status: number;
  text: string;
}

/** Thrown where a connection for a request cannot be had. */
export class ProxyFailure extends Error implements Failure {
  readonly status: number;
  readonly text: string;

  constructor({ status, text }: Failure) {
    super(text);
    this.status = status;
    this.text = text;
  }
}

/** Sends the request as it came. */
export async function passOn(
  incoming: IncomingMessage,
  send: Send,
  isKept?: (name: string) => boolean,
): Promise<Answer> {
  const body = await send(endToEndHeaders(incoming, isKept), incoming);
  const headers = endToEndHeaders(body, (name) => name !== 'transfer-encoding');
  return { status: body.statusCode ?? 502, headers, body };
}

export function answerTo(
  outgoing: ClientRequest,
  body: IncomingMessage | undefined,
): Promise<IncomingMessage> {
  if (body) body.pipe(outgoing);
  else outgoing.end();
  return new Promise((resolve, reject) => outgoing.on('response', resolve).on('error', reject));
}

export function respond(response: ServerResponse, answer: Answer): void {
  const text = answer.statusText && statusLine(answer.statusText);
  response.writeHead(answer.status, text, answer.headers);
  pipeline([answer.body, ...(answer.filters ?? []), response], () => {});
}

export function fail(response: ServerResponse, { status, text }: Failure): void {
  const headers = { 'content-type': 'text/plain', connection: 'close' };
  if (response.headersSent) response.destroy();
  else response.writeHead(status, statusLine(text), headers).end(`${text}\n`);
}

/** Like `fail`, for a client that has only a socket and no `ServerResponse`. */
export function refuse(client: Duplex, { status, text }: Failure): void {
  const body = `${text}\n`;
  const headers = `content-length: ${Buffer.byteLength(body)}\r\nconnection: close`;
  client.resume().end(`HTTP/1.1 ${status} ${statusLine(text)}\r\n${headers}\r\n\r\n${body}`);
}

/** `isKept` gets each name in lower case. */
export function endToEndHeaders({ rawHeaders }: IncomingMessage, isKept = (_name: string) => true): string[] {
  return rawHeaders.filter((_, index) => {
    const name = rawHeaders[index - (index % 2)]!.toLowerCase();
    return !HOP_HEADERS.test(name) && isKept(name);
  });
}

/** A reason goes in the status line too, since many clients drop the body of an error. */
function statusLine(text: string): string {
  return text.replace(/[^ -~]/g, ' ');
}
