import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { OrchexError, StreamError } from '../../core/errors.js';
import { LIMITS } from '../../core/limits.js';
import { GATEWAY_PORT } from '../../protocol/calls.js';
import type { Channel } from '../../protocol/channel.js';
import { serveTunnelled } from '../egress/tunnel.js';
import { providerNamed } from '../providers/models.js';
import { forwardCall, type GatewayOptions } from './forward.js';
import { checkHeaders, checkRequest, ENDPOINTS, GATEWAY_PROVIDERS } from './request.js';
import { GatewayRefusal } from './shape.js';

const MAX_BODY_MIB = 16;
const MAX_CALLS_AT_ONCE = 16;
const PLACEHOLDER_KEY = 'orchex-gateway-placeholder';

/** Serves the providers' HTTP APIs inside one sandbox, so that its commands can call a model without holding a key. */
export class Gateway {
  readonly env = {
    ANTHROPIC_BASE_URL: `http://127.0.0.1:${GATEWAY_PORT}/anthropic`,
    ANTHROPIC_API_KEY: PLACEHOLDER_KEY,
    OPENAI_BASE_URL: `http://127.0.0.1:${GATEWAY_PORT}/openai/v1`,
    OPENAI_API_KEY: PLACEHOLDER_KEY,
  };
  readonly #calls = new Set<Promise<unknown>>();
  #serving: Disposable | undefined;

  constructor(private readonly options: GatewayOptions) {}

  serve(channel: Channel, stop: (reason: Error) => void): Disposable {
    const server = createServer((request, response) => {
      const call: Promise<unknown> = answerRequest(this.options, request, response)
        .catch(stop)
        .then(() => this.#calls.delete(call));
      this.#calls.add(call);
    });
    server.maxRequestsPerSocket = 1;

    const max = LIMITS.connectionsOverSandboxLife;
    channel.limitCalls(
      'gateway.open',
      max,
      () =>
        new StreamError(
          'limit',
          `The sandbox was stopped because it called the model gateway over ${max} times.`,
        ),
    );
    return (this.#serving = serveTunnelled(channel, 'gateway', server, MAX_CALLS_AT_ONCE));
  }

  /** Cuts off the calls under way, and resolves once they are charged and reported. */
  async close(): Promise<void> {
    this.#serving?.[Symbol.dispose]();
    await Promise.all(this.#calls);
  }
}

/** Answers one request of a sandbox. Throws only what must stop the stream: a spent budget or a refused key. */
export async function answerRequest(
  options: GatewayOptions,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const gone = new AbortController();
  response.once('close', () => gone.abort());
  // With one request per connection, the limits on connections also limit requests.
  response.setHeader('connection', 'close');
  try {
    // A query string never reaches the provider.
    const [path = ''] = request.url!.split('?');
    const listed = GATEWAY_PROVIDERS.find((name) => path === `/${name}/v1/models`);
    if (request.method === 'GET' && listed) {
      const id = providerNamed(listed).defaultModel;
      return sendJson(response, 200, {
        object: 'list',
        has_more: false,
        data: [{ id, type: 'model', object: 'model' }],
      });
    }
    const endpoint = request.method === 'POST' ? ENDPOINTS.get(path) : undefined;
    if (!endpoint)
      throw new GatewayRefusal(
        404,
        `The model gateway serves only POST to ${[...ENDPOINTS.keys()].join(', ')}.`,
      );
    const body = checkRequest(endpoint, await readBody(request));
    const headers = checkHeaders(endpoint, request.headers);
    await forwardCall(options, { endpoint, body, ...headers, response, signal: gone.signal });
    response.end();
  } catch (error) {
    if (error instanceof OrchexError) throw error;
    if (response.headersSent || gone.signal.aborted) {
      response.destroy();
      return;
    }
    const { status, message } =
      error instanceof GatewayRefusal
        ? error
        : { status: 502, message: 'The model gateway got no reply from the provider.' };
    options.emit({ type: 'notice', level: 'warning', message: options.redactor.text(message) });
    sendJson(response, status, {
      type: 'error',
      error: { type: status < 500 ? 'invalid_request_error' : 'api_error', message },
    });
  }
}

/** Even a body that is too large is read to its end, so that the client gets to see the refusal. */
async function readBody(request: AsyncIterable<Buffer>): Promise<string> {
  const chunks: Buffer[] = [];
  let room = MAX_BODY_MIB * 1024 * 1024;
  for await (const chunk of request) if ((room -= chunk.length) >= 0) chunks.push(chunk);
  if (room < 0)
    throw new GatewayRefusal(413, `The model gateway takes requests of up to ${MAX_BODY_MIB} MiB.`);
  return Buffer.concat(chunks).toString();
}

function sendJson(response: ServerResponse, status: number, body: object): void {
  response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
}
