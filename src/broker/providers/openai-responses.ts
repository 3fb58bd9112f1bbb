/** The adapter for OpenAI's Responses API. */
import { APIError } from 'openai';
import type {
  Response,
  ResponseCreateParamsStreaming,
  ResponseInputItem,
  ResponseOutputItem,
  ResponseStreamEvent,
} from 'openai/resources/responses/responses';
import * as z from 'zod';
import type {
  AssistantMessage,
  Message,
  ModelReply,
  ModelRequest,
  StopReason,
  TokenUsage,
} from '../../protocol/model.js';
import { outputLimit, parseNative, sendable } from './adapter-parts.js';
import { argumentsText, callApi, openClient, parseArguments, resultText } from './openai-sdk.js';
import { type Access, CallFailure, type Send, type SendOptions } from './provider.js';

/**
 * What a turn of the Responses API may hold. Turns come back from a container, and any other item could make
 * the API fetch an address, run a tool or read a stored item. Parsing drops the fields that are not listed.
 */
const nativeItemSchema = z.discriminatedUnion('type', [
  z.object({
    type: z.literal('reasoning'),
    id: z.string(),
    summary: z.array(z.object({ type: z.literal('summary_text'), text: z.string() })),
    encrypted_content: z.string().min(1),
  }),
  z.object({
    type: z.literal('message'),
    id: z.string(),
    role: z.literal('assistant'),
    status: z.enum(['in_progress', 'completed', 'incomplete']).default('completed'),
    phase: z.enum(['commentary', 'final_answer']).nullish(),
    content: z.array(
      z
        .object({ type: z.literal('output_text'), text: z.string() })
        .transform((part) => ({ ...part, annotations: [] })),
    ),
  }),
  z.object({
    type: z.literal('function_call'),
    id: z.string().optional(),
    call_id: z.string(),
    name: z.string(),
    arguments: z.string(),
  }),
]);

/** The API refuses a lower limit. */
const MIN_REPLY_TOKENS = 16;
const MAX_REPLY_TOKENS = 64_000;
/** These models refuse a request for encrypted reasoning. */
const WITHOUT_REASONING = /^(ft:)?(chat)?gpt-[34]|-chat(-|$)/;

export async function connect(access: Access, env: Record<string, string>, isOpenAi = true): Promise<Send> {
  const { client, requestOptions } = await openClient(access, env, isOpenAi);
  return async (model, request, options) => {
    const params = responseParams(model, request, options);
    const reply = await callApi(async () =>
      readResponse(await client.responses.create(params, requestOptions(options)), options),
    );
    // llama.cpp calls a reply completed even where the limit has cut it off.
    const isAtLimit = reply.stop !== 'refusal' && reply.usage.output === params.max_output_tokens;
    return isAtLimit ? { ...reply, stop: 'cut_off' } : reply;
  };
}

function responseParams(
  model: string,
  request: ModelRequest,
  { maxTokens, effort }: SendOptions,
): ResponseCreateParamsStreaming {
  const tools = request.tools.map(({ name, description, inputSchema }) => ({
    type: 'function' as const,
    name,
    description,
    parameters: { ...inputSchema, type: 'object' },
    // Strict mode, the default here, makes every optional field required.
    strict: false,
  }));
  return {
    model,
    stream: true,
    store: false,
    max_output_tokens: Math.max(MIN_REPLY_TOKENS, outputLimit(maxTokens, MAX_REPLY_TOKENS)),
    ...(!WITHOUT_REASONING.test(model) && { include: ['reasoning.encrypted_content'] }),
    ...(effort && { reasoning: { effort } }),
    ...(request.system.trim() && { instructions: sendable(request.system) }),
    ...(tools.length > 0 && { tools }),
    input: request.messages.flatMap(toItems),
  };
}

function toItems(message: Message): ResponseInputItem[] {
  if (message.role === 'user') return [{ role: 'user', content: sendable(message.text) }];
  if (message.role === 'assistant') return nativeItems(message) ?? plainItems(message);
  return message.results.map((result) => ({
    type: 'function_call_output',
    call_id: result.callId,
    output: resultText(result),
  }));
}

/**
 * The turn as the API gave it, if it is still whole. The API refuses a reasoning item without the item after it,
 * and the reverse.
 */
function nativeItems({ native, toolCalls }: AssistantMessage): ResponseInputItem[] | undefined {
  if (native?.provider !== 'openai') return undefined;
  const items = parseNative(nativeItemSchema.array(), native.content);
  const calls = items.filter((item) => item.type === 'function_call');
  const isWhole = calls.length === toolCalls.length && (items.at(-1)?.type ?? 'reasoning') !== 'reasoning';
  return isWhole ? items : undefined;
}

function plainItems({ text, toolCalls }: AssistantMessage): ResponseInputItem[] {
  const calls = toolCalls.map(({ id, name, input }): ResponseInputItem => ({
    type: 'function_call',
    call_id: id,
    name,
    arguments: argumentsText(input),
  }));
  return text.trim() || calls.length === 0
    ? // llama.cpp refuses this item without its type.
      [{ type: 'message', role: 'assistant', content: sendable(text) }, ...calls]
    : calls;
}

async function readResponse(
  events: AsyncIterable<ResponseStreamEvent>,
  options: SendOptions,
): Promise<ModelReply> {
  const finished: ResponseOutputItem[] = [];
  let response: Response | undefined;
  for await (const event of events) {
    if ('response' in event && event.response.usage) options.onUsage(toUsage(event.response.usage));
    if (event.type === 'response.output_text.delta') options.onText?.(event.delta);
    else if (event.type === 'response.output_item.done') finished.push(event.item);
    else if (event.type === 'response.completed' || event.type === 'response.incomplete')
      response = event.response;
    else if (event.type === 'error') throw new APIError(undefined, event, undefined, undefined);
    else if (event.type === 'response.failed') {
      const error = event.response.error ?? { message: 'the reply failed' };
      throw new APIError(undefined, error, undefined, undefined);
    }
  }
  if (!response) throw new CallFailure('network', 'the reply ended early');
  // Some gateways leave the items out of the last event.
  return toReply(response, response.output?.length ? response.output : finished);
}

function toReply({ status, incomplete_details, usage }: Response, output: ResponseOutputItem[]): ModelReply {
  const parts = output.flatMap((item) => (item.type === 'message' ? item.content : []));
  const text = parts.map((part) => (part.type === 'output_text' ? part.text : '')).join('');
  const refusal = parts.find((part) => part.type === 'refusal')?.refusal;
  const toolCalls = output
    .filter((item) => item.type === 'function_call')
    .map((call) => ({ id: call.call_id, name: call.name, input: parseArguments(call.arguments) }));
  const content = nativeItemSchema.array().safeParse(output).data;

  let stop: StopReason = toolCalls.length > 0 ? 'tool_use' : 'end';
  if (status === 'incomplete') stop = 'cut_off';
  if (refusal !== undefined || incomplete_details?.reason === 'content_filter') stop = 'refusal';

  return {
    message: {
      role: 'assistant',
      text,
      toolCalls,
      ...(content && { native: { provider: 'openai', content } }),
    },
    stop,
    ...(refusal && { stopDetail: refusal }),
    usage: toUsage(usage),
  };
}

function toUsage(usage: Response['usage']): TokenUsage {
  return {
    input: usage?.input_tokens ?? 0,
    output: usage?.output_tokens ?? 0,
    cacheRead: usage?.input_tokens_details?.cached_tokens ?? 0,
    cacheWrite: usage?.input_tokens_details?.cache_write_tokens ?? 0,
  };
}
