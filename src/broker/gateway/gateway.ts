import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { OrchexError, StreamError } from '../../core/errors.js';
import { LIMITS } from '../../core/limits.js';
import { printableLine } from '../../core/text.js';
import { GATEWAY_PORT } from '../../protocol/calls.js';
import type { Channel } from '../../protocol/channel.js';
import type { LaunchOptions } from '../../protocol/outside-agents/contract.js';
import { serveTunnelled } from '../egress/tunnel.js';
import { findAccess } from '../providers/access.js';
import { isLocal } from '../providers/connection.js';
import { providerNamed } from '../providers/models.js';
import { GATEWAY_PROVIDERS } from '../providers/catalog.js';
import { forwardCall, type GatewayOptions } from './forward.js';
import { checkHeaders, checkRequest, endpointAt, ENDPOINTS, PROVIDER_OF_API } from './request.js';
import { GatewayRefusal } from './shape.js';

const MAX_BODY_MIB = 16;
const MAX_CALLS_AT_ONCE = 16;
const PLACEHOLDER_KEY = 'orchex-gateway-placeholder';
const ORIGIN = `http://127.0.0.1:${GATEWAY_PORT}`;
const COMMAND_ENV = {
  ANTHROPIC_BASE_URL: `${ORIGIN}/anthropic`,
  ANTHROPIC_API_KEY: PLACEHOLDER_KEY,
  OPENAI_BASE_URL: `${ORIGIN}/openai/v1`,
  OPENAI_API_KEY: PLACEHOLDER_KEY,
  GOOGLE_GEMINI_BASE_URL: `${ORIGIN}/gemini`,
  GEMINI_API_KEY: PLACEHOLDER_KEY,
};

/** Serves the providers' HTTP APIs inside one sandbox, so that its commands can call a model without holding a key. */
export class Gateway {
  /** For the commands. An outside agent is told of its own API alone, by `connection`. */
  readonly env: Record<string, string>;
  /** Whether the latest call failed in a way that may pass, such as a rate limit or an outage. */
  isProviderDown = false;
  /** Whether the latest call failed at all, as it does when an account's credit is spent. */
  isRefused = false;
  /** Whether any call has had a reply. */
  hasAnswered = false;
  readonly #calls = new Set<Promise<unknown>>();
  readonly #options: GatewayOptions;
  #serving: Disposable | undefined;

  constructor(options: GatewayOptions) {
    this.#options = { ...options };
    this.env = options.only && !options.commandApis ? {} : COMMAND_ENV;
  }

  /** How the stream's outside agent reaches its model. A local model may be silent for all of `timeoutMs`. */
  connection(timeoutMs: number): Pick<LaunchOptions, 'api' | 'url' | 'key' | 'model' | 'silenceMs'> {
    const { api, model, provider: name } = this.#options.only!;
    const provider = providerNamed(name);
    const isSlow = isLocal(provider, findAccess(provider, this.#options.env).baseUrl);
    const url = `${ORIGIN}/${PROVIDER_OF_API[api]}`;
    return { api, url, key: PLACEHOLDER_KEY, model, silenceMs: isSlow ? timeoutMs : undefined };
  }

  beforeEachCall(beforeCall: GatewayOptions['beforeCall']): void {
    this.#options.beforeCall = beforeCall;
  }

  serve(channel: Channel, stop: (reason: Error) => void): Disposable {
    const server = createServer((request, response) => {
      const call: Promise<unknown> = answerRequest(this.#options, request, response)
        .catch(stop)
        .then(() => {
          this.isProviderDown = response.statusCode === 429 || response.statusCode >= 500;
          this.isRefused = response.statusCode >= 400;
          this.hasAnswered ||= request.method === 'POST' && response.statusCode === 200;
          this.#calls.delete(call);
        });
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
    const [asked = ''] = request.url!.split('?');
    // Some clients of Anthropic's API expect the version to be part of the address.
    const path = asked.replace(/^\/anthropic(?=\/messages)/, '/anthropic/v1');
    const listed = GATEWAY_PROVIDERS.find((name) => path === `/${name}/v1/models`);
    if (request.method === 'GET' && listed) {
      const id = options.only?.model ?? providerNamed(listed).defaultModel;
      return sendJson(response, 200, {
        object: 'list',
        has_more: false,
        data: [{ id, type: 'model', object: 'model' }],
      });
    }
    // Claude Code sends this to open its connection early.
    if (request.method === 'HEAD') return void response.end();
    const { endpoint, model } = endpointAt(path);
    if (!endpoint || request.method !== 'POST')
      throw new GatewayRefusal(
        404,
        `The model gateway does not serve ${request.method} ${printableLine(path.slice(0, 200))}. It serves only POST to ${[...ENDPOINTS.keys()].join(', ')}.`,
      );
    const body = checkRequest(endpoint, await readBody(request), model);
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
