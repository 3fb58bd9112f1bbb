// Sends a sandbox's request on to the provider with the real key, and relays the reply.
import { once } from 'node:events';
import type { ServerResponse } from 'node:http';
import type { AttemptEvent } from '../../core/events.js';
import { printableLine } from '../../core/text.js';
import { messageOf } from '../../protocol/error-details.js';
import type { ModelApi } from '../../protocol/model.js';
import { someOf } from '../../protocol/wording.js';
import { MAX_OUTPUT_TOKENS, type Spender } from '../budgets.js';
import { estimateTokens, type Meter } from '../metering.js';
import type { ModelId } from '../providers/models.js';
import { Redactor } from '../redactor.js';
import { ReplyReader } from './reply-reader.js';
import {
  type CallBody,
  type CheckedHeaders,
  checkModel,
  type Endpoint,
  outgoingBody,
  outputCap,
  PROVIDER_OF_API,
} from './request.js';
import { GatewayRefusal } from './shape.js';
import { openUpstream, type Upstream } from './upstream.js';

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
  /** An outside agent's model, and the only API served. It gets every call, since agents switch models unasked. */
  only?: ModelId & { api: ModelApi };
  /** Where a command is the agent: all the APIs of that model's provider, of which it may use any. */
  commandApis?: readonly ModelApi[];
  /** Awaited before each call that costs something. */
  beforeCall?(): Promise<void>;
  env: Record<string, string>;
  checkAccess(id: ModelId): void;
  meter: Meter;
  redactor: Redactor;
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
  const { only } = options;
  if (only && !(options.commandApis ?? [only.api]).includes(endpoint.api))
    throw new GatewayRefusal(
      403,
      `For this stream, the model gateway serves only the API of ${only.provider}.`,
    );
  const id = {
    provider: only?.provider ?? PROVIDER_OF_API[endpoint.api],
    model: only?.model ?? call.body.model,
  };
  checkModel(id, options.env, only?.model ?? spender.model);
  try {
    options.checkAccess(id);
    await meter.checkPriced(spender, id);
  } catch (error) {
    throw new GatewayRefusal(403, messageOf(error));
  }
  const upstream = await openUpstream(id.provider, options.env);
  const relay = { redactor: new Redactor([...redactor.secrets, upstream.key ?? '']), signal };
  const asked = { ...redactor.json(call.body), model: id.model };
  if (endpoint.caps.length === 0)
    return relayReply(await send(options, upstream, call, asked), response, relay);

  await options.beforeCall?.();
  const json = JSON.stringify(asked);
  const inputTokens = estimateTokens(json);
  const cachesLong = json.includes('"ttl":"1h"');
  using metered = await meter.begin({ spender, id, inputTokens, cachesLong }, { signal, emit });
  const body = outgoingBody(endpoint, asked, metered.maxTokens ?? Infinity);
  const cap = outputCap(endpoint, body);
  const reader = new ReplyReader();

  /** Charges the reply as far as it was seen, and returns whether it was cut off. */
  async function settle(unseenOutput: number): Promise<boolean> {
    const { reply, isCounted } = reader.result({ input: inputTokens, output: unseenOutput });
    await metered.replied(relay.redactor.json(reply), isCounted ? undefined : reply.usage);
    return reply.stop === 'cut_off' || (isCounted && reply.usage.output === cap);
  }

  signal.throwIfAborted();
  let answer: Response | undefined;
  try {
    answer = await send(options, upstream, call, body);
    await relayReply(answer, response, { ...relay, onJson: (json) => reader.read(json) });
  } catch (error) {
    // A provider bills a call even if the client disconnects. An unstreamed reply is unseen, so it is charged at its
    // cap.
    if (answer?.ok ?? signal.aborted)
      await settle(
        body.stream || endpoint.path.endsWith('=sse') ? 0 : cap === Infinity ? MAX_OUTPUT_TOKENS : cap,
      );
    throw error;
  }
  const isCutOff = answer.ok && (await settle(0));
  if (isCutOff && cap === metered.maxTokens && metered.shortage) throw metered.shortage();
}

async function send(
  { emit, redactor }: GatewayOptions,
  upstream: Upstream,
  call: Call,
  body: CallBody,
): Promise<Response> {
  const answer = await upstream.send(call.endpoint, body, call);
  if (answer.status === 400 && call.withheldBetas.length > 0) {
    const betas = printableLine(redactor.text(someOf(call.withheldBetas)).slice(0, MAX_NOTICE_CHARACTERS));
    const message = `${upstream.name} rejected a call without these betas, which the model gateway does not pass: ${betas}. If the call needs one, turn that feature off in the client.`;
    emit({ type: 'notice', level: 'warning', message });
  }
  return answer;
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
