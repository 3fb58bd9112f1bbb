// Sends a sandbox's request on to the provider with the real key, and relays the reply.
import { once } from 'node:events';
import type { ServerResponse } from 'node:http';
import type { Dispatcher } from 'undici';
import { EnvironmentError } from '../../core/errors.js';
import type { AttemptEvent } from '../../core/events.js';
import { printableLine } from '../../core/text.js';
import { messageOf } from '../../protocol/error-details.js';
import { someOf } from '../../protocol/wording.js';
import { MAX_OUTPUT_TOKENS, type Spender } from '../budgets.js';
import { estimateTokens, Meter } from '../metering.js';
import { findAccess } from '../providers/access.js';
import { type ModelId, providerNamed } from '../providers/models.js';
import { bypassesProxy } from '../providers/proxy-dispatcher.js';
import { Redactor } from '../redactor.js';
import { ReplyReader } from './reply-reader.js';
import { type CallBody, type CheckedHeaders, checkModel, type Endpoint, outgoingBody } from './request.js';
import { GatewayRefusal } from './shape.js';

const MAX_HELD_CHARACTERS = 16 * 1024 * 1024;
const MAX_NOTICE_CHARACTERS = 300;
const PASSED_HEADERS = [
  'content-type',
  'retry-after',
  'retry-after-ms',
  'x-should-retry',
  'request-id',
  'x-request-id',
];

export interface GatewayOptions {
  /** The stream, with the model that its manifest names. */
  spender: Spender & { model?: string };
  env: Record<string, string>;
  checkAccess(id: ModelId): void;
  meter: Meter;
  redactor: Redactor;
  dispatcher?: Dispatcher;
  emit(event: AttemptEvent): void;
}

interface Call extends CheckedHeaders {
  endpoint: Endpoint;
  body: CallBody;
  response: ServerResponse;
  /** Aborts when the client has gone. */
  signal: AbortSignal;
}

/** Makes one checked call within the budgets, and reports it. */
export async function forwardCall(options: GatewayOptions, call: Call): Promise<void> {
  const { spender, meter, redactor, emit } = options;
  const { endpoint, response, signal } = call;
  const id = { provider: endpoint.provider, model: call.body.model };
  checkModel(id, options.env, spender.model);
  try {
    options.checkAccess(id);
    await meter.checkPriced(spender, id);
  } catch (error) {
    throw new GatewayRefusal(403, messageOf(error));
  }
  const relay = { redactor: new Redactor([...redactor.secrets, keyOf(options, endpoint)]), signal };
  const asked = redactor.json(call.body);
  if (endpoint.caps.length === 0) return relayReply(await send(options, call, asked), response, relay);

  const inputTokens = estimateTokens(JSON.stringify(asked));
  using metered = await meter.begin({ spender, id, inputTokens }, { signal, emit });
  const body = outgoingBody(endpoint, asked, metered.maxTokens ?? Infinity);
  const cap = Math.min(...endpoint.caps.map((name) => Number(body[name] ?? Infinity)));
  const reader = new ReplyReader();

  /** Charges the reply as far as it was seen, and returns whether it was cut off. */
  async function settle(unseenOutput: number): Promise<boolean> {
    const { reply, isCounted } = reader.result({ input: inputTokens, output: unseenOutput });
    await metered.replied(relay.redactor.json(reply), isCounted ? undefined : reply.usage);
    return reply.stop === 'cut_off';
  }

  signal.throwIfAborted();
  let answer: Response | undefined;
  try {
    answer = await send(options, call, body);
    await relayReply(answer, response, { ...relay, onJson: (json) => reader.read(json) });
  } catch (error) {
    // A provider bills a call even if the client disconnects. An unstreamed reply is unseen, so it is charged at its
    // cap.
    if (answer?.ok ?? signal.aborted)
      await settle(body.stream ? 0 : cap === Infinity ? MAX_OUTPUT_TOKENS : cap);
    throw error;
  }
  const isCutOff = answer.ok && (await settle(0));
  if (isCutOff && cap === metered.maxTokens && metered.shortage) throw metered.shortage();
}

function keyOf({ env }: GatewayOptions, { provider }: Endpoint): string {
  return findAccess(providerNamed(provider), env).key!;
}

async function send(
  { env, dispatcher, emit, redactor }: GatewayOptions,
  call: Call,
  body: CallBody,
): Promise<Response> {
  const { provider, path } = call.endpoint;
  const { key, keyName, baseUrl } = findAccess(providerNamed(provider), env);
  const headers = new Headers({ 'content-type': 'application/json', authorization: `Bearer ${key}` });
  // Older versions of the API look for the key here.
  if (keyName === 'ANTHROPIC_API_KEY') headers.set('x-api-key', key!);
  const chosen =
    provider === 'anthropic'
      ? call.headers
      : { 'openai-organization': env.OPENAI_ORG_ID, 'openai-project': env.OPENAI_PROJECT_ID };
  for (const [name, value] of Object.entries(chosen)) if (value) headers.set(name, value);
  const init = {
    method: 'POST',
    headers,
    body: JSON.stringify(body),
    redirect: 'error',
    signal: call.signal,
    dispatcher: bypassesProxy(baseUrl) ? undefined : dispatcher,
  };
  const answer = await fetch(baseUrl.replace(/\/+$/, '') + path, init as RequestInit);
  if (answer.status === 400 && call.withheldBetas.length > 0) {
    const betas = printableLine(redactor.text(someOf(call.withheldBetas)).slice(0, MAX_NOTICE_CHARACTERS));
    const message = `${provider} rejected a call without these betas, which the model gateway does not pass: ${betas}. If the call needs one, turn that feature off in the client.`;
    emit({ type: 'notice', level: 'warning', message });
  }
  if (answer.status !== 401) return answer;
  // The body of a 401 can quote part of the key, so it is not relayed.
  await answer.body?.cancel();
  throw new EnvironmentError(
    `${provider} at ${new URL(baseUrl).host} refused the key. Check ${keyName} and what it may use.`,
  );
}

/**
 * Passes a reply on as fast as the client reads it, and leaves the response open. Only whole lines
 * pass, so that the end of a chunk cannot hide a key from the redactor.
 */
export async function relayReply(
  reply: Response,
  response: ServerResponse,
  { redactor, signal, onJson }: { redactor: Redactor; signal: AbortSignal; onJson?(json: string): void },
): Promise<void> {
  response.statusCode = reply.status;
  for (const name of PASSED_HEADERS)
    if (reply.headers.has(name)) response.setHeader(name, redactor.text(reply.headers.get(name)!));
  const isStream = reply.headers.get('content-type')?.includes('event-stream');

  async function pass(text: string): Promise<void> {
    if (!isStream) onJson?.(text);
    else
      for (const line of text.split('\n')) if (line.startsWith('data:')) onJson?.(line.slice('data:'.length));
    if (!response.write(redactor.text(text))) await once(response, 'drain', { signal });
  }

  let held = '';
  for await (const chunk of reply.body?.pipeThrough(new TextDecoderStream()) ?? []) {
    const end = isStream ? chunk.lastIndexOf('\n') + 1 : 0;
    if (end > 0) await pass(held + chunk.slice(0, end));
    held = end > 0 ? chunk.slice(end) : held + chunk;
    if (held.length > MAX_HELD_CHARACTERS)
      throw new GatewayRefusal(502, "The provider's reply is too large.");
  }
  if (held) await pass(held);
}
