import { once } from 'node:events';
import type { IncomingHttpHeaders, ServerResponse } from 'node:http';
import type { Dispatcher } from 'undici';
import { EnvironmentError } from '../../core/errors.js';
import type { AttemptEvent } from '../../core/events.js';
import type { Stream } from '../../manifest/manifest.js';
import { messageOf } from '../../protocol/error-details.js';
import { MAX_OUTPUT_TOKENS, type Spending } from '../budgets.js';
import { checkPriced, estimateTokens, modelFacts } from '../prices.js';
import { findAccess } from '../providers/access.js';
import { type Models, providerNamed } from '../providers/models.js';
import { bypassesProxy } from '../providers/proxy-dispatcher.js';
import { Redactor } from '../redactor.js';
import { ReplyMeter } from './reply-meter.js';
import { type CallBody, type Endpoint, GatewayRefusal, outgoingBody } from './request.js';

export interface GatewayOptions {
  stream: Pick<Stream, 'id' | 'budget'>;
  env: Record<string, string>;
  models: Pick<Models, 'checkAccess'>;
  spending: Spending;
  redactor: Redactor;
  maxReplyTokens?: number;
  dispatcher?: Dispatcher;
  emit(event: AttemptEvent): void;
}

interface Call {
  endpoint: Endpoint;
  body: CallBody;
  headers: IncomingHttpHeaders;
  response: ServerResponse;
  /** Aborts when the client has gone. */
  signal: AbortSignal;
}

/** Makes one checked call within the budgets, and reports it. */
export async function forwardCall(options: GatewayOptions, call: Call): Promise<void> {
  const { stream, spending, redactor, maxReplyTokens = Infinity } = options;
  const { endpoint, response, signal } = call;
  const id = { provider: endpoint.provider, model: call.body.model };
  try {
    options.models.checkAccess(id);
    await checkPriced([id], { maxCostUsd: stream.budget.maxCostUsd ?? spending.budget.maxCostUsd });
  } catch (error) {
    throw new GatewayRefusal(403, messageOf(error));
  }
  const relay = { redactor: new Redactor([...redactor.secrets, keyOf(options, endpoint)]), signal };
  const asked = redactor.json(call.body);
  if (endpoint.caps.length === 0) return relayReply(await send(options, call, asked), response, relay);

  const { price } = await modelFacts(id);
  const inputTokens = estimateTokens(JSON.stringify(asked));
  using reservation = await spending.reserve(stream, { inputTokens, price }, signal);
  const most = Math.min(reservation.maxTokens ?? Infinity, maxReplyTokens);
  const body = outgoingBody(endpoint, asked, most);
  const cap = Math.min(...endpoint.caps.map((name) => Number(body[name] ?? Infinity)));
  const meter = new ReplyMeter();

  function settle(unseenOutput: number): boolean {
    const { reply, isCounted } = meter.result({ input: inputTokens, output: unseenOutput });
    const cost = price?.(reply.usage) ?? null;
    reservation.charge(reply.usage.input + reply.usage.output, cost ?? 0);
    const model = `${id.provider}/${id.model}`;
    options.emit({
      type: 'model_reply',
      model,
      reply: relay.redactor.json(reply),
      costUsd: isCounted ? cost : null,
    });
    return reply.stop === 'cut_off';
  }

  signal.throwIfAborted();
  let answer: Response | undefined;
  try {
    answer = await send(options, call, body);
    await relayReply(answer, response, { ...relay, onJson: (json) => meter.read(json) });
  } catch (error) {
    // A provider bills a call that its client has left, and a reply that is not streamed shows nothing until its end.
    if (answer?.ok ?? signal.aborted) settle(body.stream ? 0 : cap === Infinity ? MAX_OUTPUT_TOKENS : cap);
    throw error;
  }
  const isCutOff = answer.ok && settle(0);
  if (isCutOff && cap === reservation.maxTokens && reservation.shortage) throw reservation.shortage();
}

function keyOf({ env }: GatewayOptions, { provider }: Endpoint): string {
  return findAccess(providerNamed(provider), env).key!;
}

/** Of the client's headers, only those that choose the API's version go on. */
async function send({ env, dispatcher }: GatewayOptions, call: Call, body: CallBody): Promise<Response> {
  const { provider, path } = call.endpoint;
  const { key, keyName, baseUrl } = findAccess(providerNamed(provider), env);
  const headers = new Headers({ 'content-type': 'application/json', authorization: `Bearer ${key}` });
  // Older versions of the API look for the key here.
  if (keyName === 'ANTHROPIC_API_KEY') headers.set('x-api-key', key!);
  const chosen =
    provider === 'anthropic'
      ? {
          'anthropic-version': call.headers['anthropic-version'],
          'anthropic-beta': call.headers['anthropic-beta'],
        }
      : { 'openai-organization': env.OPENAI_ORG_ID, 'openai-project': env.OPENAI_PROJECT_ID };
  for (const [name, value] of Object.entries(chosen)) if (value) headers.set(name, String(value));
  const init = {
    method: 'POST',
    headers,
    body: JSON.stringify(body),
    redirect: 'error',
    signal: call.signal,
    dispatcher: bypassesProxy(baseUrl) ? undefined : dispatcher,
  };
  const answer = await fetch(baseUrl.replace(/\/+$/, '') + path, init as RequestInit);
  if (answer.status !== 401) return answer;
  // Its text can quote a part of the key.
  await answer.body?.cancel();
  throw new EnvironmentError(
    `${provider} at ${new URL(baseUrl).host} refused the key. Check ${keyName} and what it may use.`,
  );
}

const MAX_HELD_CHARACTERS = 16 * 1024 * 1024;
const PASSED_HEADERS = [
  'content-type',
  'retry-after',
  'retry-after-ms',
  'x-should-retry',
  'request-id',
  'x-request-id',
];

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
