import type { IncomingHttpHeaders, ServerResponse } from 'node:http';
import type { Dispatcher } from 'undici';
import { EnvironmentError } from '../../errors.js';
import type { AttemptEvent } from '../../events.js';
import type { Stream } from '../../manifest/manifest.js';
import { messageOf } from '../../protocol/error-details.js';
import { checkPriced } from '../budget/check-priced.js';
import { estimateTokens } from '../budget/estimate-tokens.js';
import { modelFacts } from '../budget/model-facts.js';
import { MOST_OUTPUT_TOKENS, type Spending } from '../budget/spending.js';
import { findAccess } from '../models/find-access.js';
import type { Models } from '../models/open-models.js';
import { isDirect } from '../models/proxy-dispatcher.js';
import { providerNamed } from '../models/resolve-model.js';
import { Redactor } from '../redactor.js';
import type { CallBody } from './check-request.js';
import type { Endpoint } from './endpoints.js';
import { outgoingBody } from './outgoing-body.js';
import { Refusal } from './refusal.js';
import { relayReply } from './relay-reply.js';
import { ReplyMeter } from './reply-meter.js';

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

export interface Call {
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
    throw new Refusal(403, messageOf(error));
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
    if (answer?.ok ?? signal.aborted) settle(body.stream ? 0 : cap === Infinity ? MOST_OUTPUT_TOKENS : cap);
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
    dispatcher: isDirect(baseUrl) ? undefined : dispatcher,
  };
  const answer = await fetch(baseUrl.replace(/\/+$/, '') + path, init as RequestInit);
  if (answer.status !== 401) return answer;
  // Its text can quote a part of the key.
  await answer.body?.cancel();
  throw new EnvironmentError(
    `${provider} at ${new URL(baseUrl).host} refused the key. Check ${keyName} and what it may use.`,
  );
}
