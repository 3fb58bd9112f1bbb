/** The adapter for Anthropic's Messages API. */
import Anthropic, { APIError } from '@anthropic-ai/sdk';
import * as z from 'zod';
import { MAX_TIMER_MS } from '../../protocol/command.js';
import type {
  AssistantMessage,
  ModelReply,
  ModelRequest,
  StopReason,
  TokenUsage,
  ToolMessage,
  UserMessage,
} from '../../protocol/model.js';
import {
  connectionFailure,
  contextFullReply,
  EMPTY_TEXT,
  kindOfStatus,
  outputLimit,
  parseNative,
  retryAfterMs,
  sendable,
} from './adapter-parts.js';
import { openConnection, type RequestOptions } from './connection.js';
import { type Access, CallFailure, type Send, type SendOptions } from './provider.js';

const MAX_REPLY_TOKENS = 64_000;
const CACHED = { type: 'ephemeral' } as const;

const STOP_REASONS: Record<Anthropic.StopReason, StopReason> = {
  end_turn: 'end',
  stop_sequence: 'end',
  tool_use: 'tool_use',
  max_tokens: 'cut_off',
  pause_turn: 'paused',
  refusal: 'refusal',
  model_context_window_exceeded: 'context_full',
};

/** An error in the middle of a reply has a type but no status. */
const STATUS_OF_TYPE = new Map([
  ['invalid_request_error', 400],
  ['authentication_error', 401],
  ['billing_error', 402],
  ['permission_error', 403],
  ['not_found_error', 404],
  ['rate_limit_error', 429],
  ['overloaded_error', 529],
]);

/**
 * What an assistant turn may hold. Turns come back from a container, and any other block or field could
 * make the API run a server tool or fetch an address for it. Parsing drops the fields that are not listed.
 */
const nativeBlockSchema = z.discriminatedUnion('type', [
  z.object({ type: z.literal('text'), text: z.string() }),
  z.object({ type: z.literal('thinking'), thinking: z.string(), signature: z.string().min(1) }),
  z.object({ type: z.literal('redacted_thinking'), data: z.string() }),
  z.object({
    type: z.literal('tool_use'),
    id: z.string(),
    name: z.string(),
    input: z.record(z.string(), z.unknown()),
    caller: z.object({ type: z.literal('direct') }).optional(),
  }),
]);

type NativeBlock = z.infer<typeof nativeBlockSchema>;
type UserBlock = Anthropic.TextBlockParam | Anthropic.ToolResultBlockParam;
type Turn = { role: 'user'; content: UserBlock[] } | { role: 'assistant'; content: NativeBlock[] };

export type MessagesClient = Pick<Anthropic, 'post'> & { messages: Pick<Anthropic.Messages, 'stream'> };

export const CLIENT_OPTIONS = {
  maxRetries: 0,
  timeout: MAX_TIMER_MS,
  // The SDK's log would go to stdout, which is for results.
  logLevel: 'off',
  openTelemetry: false,
} as const;

export async function connect(access: Access, env: Record<string, string>): Promise<Send> {
  // Given a credential and an address, the SDK looks for neither in process.env or in a profile.
  const client = new Anthropic({
    ...CLIENT_OPTIONS,
    ...(access.keyName === 'ANTHROPIC_AUTH_TOKEN' ? { authToken: access.key } : { apiKey: access.key }),
    baseURL: access.baseUrl,
  });
  return sendWith(client, await openConnection(access.baseUrl, env));
}

/** `ownFailure` knows the errors that only this client throws. */
export function sendWith(
  client: MessagesClient,
  requestOptions: RequestOptions,
  ownFailure?: (error: unknown) => CallFailure | undefined,
): Send {
  return async (model, request, options) => {
    const params = toParams(model, request, options);
    let message: Anthropic.Message;
    try {
      // Unlike a raw stream, finalMessage() throws when the reply ends early.
      message = await client.messages
        .stream(params, requestOptions(options))
        .on('streamEvent', (_, { usage }) => options.onUsage(toUsage(usage)))
        .on('text', (delta) => options.onText?.(delta))
        .finalMessage();
    } catch (error) {
      if (!isPromptTooLong(error)) throw ownFailure?.(error) ?? toFailure(error);
      return contextFullReply();
    }
    return toReply(message);
  };
}

/** `thinking` and `tool_choice` are left out: no one value of them suits every current model. */
function toParams(
  model: string,
  request: ModelRequest,
  { maxTokens, effort }: SendOptions,
): Anthropic.MessageCreateParamsNonStreaming {
  const tools = request.tools.map(({ name, description, inputSchema }): Anthropic.Tool => ({
    name,
    description,
    input_schema: { ...inputSchema, type: 'object' },
  }));
  const system = request.system.trim() ? [textBlock(request.system)] : [];
  const messages = toTurns(request);

  // The tools and the system prompt are cached for all streams. A mark on the last user turn caches the history.
  // A mark on the one before finds the previous call's entry, which many parallel tool calls would put out of reach.
  const userTurns = messages.filter((turn) => turn.role === 'user');
  for (const blocks of [tools, system, ...userTurns.slice(-2).map(({ content }) => content)]) {
    const last = blocks.at(-1);
    if (last) last.cache_control = CACHED;
  }

  return {
    model,
    max_tokens: outputLimit(maxTokens, MAX_REPLY_TOKENS),
    // The API names the levels that a model has, if this is none of them.
    ...(effort && { output_config: { effort } as Anthropic.OutputConfig }),
    ...(tools.length > 0 && { tools }),
    ...(system.length > 0 && { system }),
    messages,
  };
}

function toTurns({ messages }: ModelRequest): Turn[] {
  const turns: Turn[] = [];
  for (const message of messages) {
    const last = turns.at(-1);
    if (message.role === 'assistant') turns.push({ role: 'assistant', content: assistantBlocks(message) });
    else if (last?.role === 'user') last.content.push(...userBlocks(message));
    else turns.push({ role: 'user', content: userBlocks(message) });
  }
  return turns;
}

function userBlocks(message: UserMessage | ToolMessage): UserBlock[] {
  if (message.role === 'user') return [textBlock(message.text)];
  return message.results.map(({ callId, output, isError }) => ({
    type: 'tool_result',
    tool_use_id: callId,
    content: sendable(output),
    is_error: isError,
  }));
}

function assistantBlocks({ text, toolCalls, native }: AssistantMessage): NativeBlock[] {
  const content =
    native?.provider === 'anthropic'
      ? native.content
      : [{ type: 'text', text }, ...toolCalls.map((call) => ({ ...call, type: 'tool_use' }))];
  const blocks = parseNative(nativeBlockSchema.array(), content).filter((block) => {
    if (block.type === 'text') return block.text.trim() !== '';
    // A call that was cut off has no result, and the API refuses a call without one.
    return block.type !== 'tool_use' || toolCalls.some(({ id }) => id === block.id);
  });
  const lastType = blocks.at(-1)?.type;
  return lastType === 'text' || lastType === 'tool_use'
    ? blocks
    : [...blocks, { type: 'text', text: EMPTY_TEXT }];
}

function textBlock(text: string): Anthropic.TextBlockParam {
  return { type: 'text', text: sendable(text) };
}

function toReply({ content, stop_reason, stop_details, usage }: Anthropic.Message): ModelReply {
  if (!stop_reason) throw new CallFailure('network', 'the reply ended without a stop reason');
  // This drops what could not be sent back, such as thinking that was cut off before its signature.
  const blocks = content.flatMap((block) => nativeBlockSchema.safeParse(block).data ?? []);
  const text = blocks.map((block) => (block.type === 'text' ? block.text : '')).join('');
  const toolCalls = blocks
    .filter((block) => block.type === 'tool_use')
    .map(({ id, name, input }) => ({ id, name, input }));

  // After a stop reason that the table lacks, the tool calls may be incomplete.
  let stop = STOP_REASONS[stop_reason] ?? 'cut_off';
  // Some gateways say `end_turn` beside tool calls, or `tool_use` without any.
  if (stop === 'end' || stop === 'tool_use') stop = toolCalls.length > 0 ? 'tool_use' : 'end';
  const stopDetail = stop_details?.explanation ?? stop_details?.category;

  return {
    message: { role: 'assistant', text, toolCalls, native: { provider: 'anthropic', content: blocks } },
    stop,
    ...(stopDetail && { stopDetail }),
    usage: toUsage(usage),
  };
}

function toUsage(usage: Anthropic.Usage): TokenUsage {
  const cacheRead = usage.cache_read_input_tokens ?? 0;
  const cacheWrite = usage.cache_creation_input_tokens ?? 0;
  return {
    input: (usage.input_tokens ?? 0) + cacheRead + cacheWrite,
    output: usage.output_tokens ?? 0,
    cacheRead,
    cacheWrite,
  };
}

function isPromptTooLong(error: unknown): boolean {
  if (!(error instanceof APIError)) return false;
  const saysSo =
    /(prompt|input).is.too.long|prompt_too_long|exceeds? (the )?(available )?context (limit|window|size)/i.test(
      error.message,
    );
  return error.status === 413 || (error.status === 400 && saysSo);
}

function toFailure(error: unknown): CallFailure {
  if (!(error instanceof APIError) || !(error.status ?? error.type)) return connectionFailure(error);
  const status: number = error.status ?? STATUS_OF_TYPE.get(error.type ?? '') ?? 500;
  const isSpent =
    error.errorCode?.endsWith('spend_limit_reached') ||
    (status === 400 &&
      /credit balance is too low|reached your specified .*usage limits/i.test(error.message));
  return new CallFailure(
    isSpent ? 'billing' : kindOfStatus(status, error.message),
    error.message,
    retryAfterMs(error.headers),
  );
}
