/** The adapter for the Chat Completions API, which Gemini, DeepSeek, Ollama and other servers speak. */
import { randomBytes } from 'node:crypto';
import type {
  ChatCompletionChunk,
  ChatCompletionCreateParamsStreaming,
  ChatCompletionMessageParam,
} from 'openai/resources/chat/completions';
import type { CompletionUsage } from 'openai/resources/completions';
import * as z from 'zod';
import {
  type AssistantMessage,
  type Message,
  type ModelReply,
  type ModelRequest,
  type StopReason,
  tokensIn,
  type TokenUsage,
} from '../../protocol/model.js';
import { outputLimit, parseNative, sendable } from './adapter-parts.js';
import { argumentsText, callApi, openClient, parseArguments, resultText } from './openai-sdk.js';
import { type Access, CallFailure, type Send, type SendOptions } from './provider.js';

/** How one provider's chat completions differ from the others'. */
export interface ChatDialect {
  provider: string;
  maxReplyTokens: number;
  /** A turn with tool calls is refused without `reasoning_content`. */
  needsReasoning?: boolean;
  /** A turn's first tool call is refused without a thought signature. */
  needsSignature?: boolean;
}

/** What a turn holds beside its text and calls. Turns come back from a sandbox, so only text is accepted. */
const nativeTurnSchema = z.strictObject({
  /** DeepSeek's name for the model's thinking. */
  reasoning_content: z.string().optional(),
  /** The name that vLLM and Ollama use. */
  reasoning: z.string().optional(),
  /** Gemini's thought signatures. */
  signatures: z.array(z.strictObject({ callId: z.string(), signature: z.string() })).optional(),
});

type NativeTurn = z.infer<typeof nativeTurnSchema>;

interface CallDelta {
  index?: number;
  id?: string;
  function?: { name?: string; arguments?: string };
  extra_content?: { google?: { thought_signature?: string } };
}

interface Call {
  index?: number;
  id: string;
  name: string;
  arguments: string;
  signature?: string;
}

/** Gemini accepts this as the signature of a call that it did not sign, such as one from another model. */
const UNSIGNED = 'skip_thought_signature_validator';
/**
 * OpenAI's reasoning models refuse `max_tokens`, even behind a gateway. Others get it, since Ollama reads no
 * other limit.
 */
const OPENAI_REASONING = /(^|\/)(o\d(-|$)|gpt-[5-9])/;
/** On this API, these models refuse tools unless reasoning is off. */
const TOOLS_WITHOUT_REASONING = /(^|\/)gpt-(5\.[6-9]|[6-9])/;

export async function connect(
  dialect: ChatDialect,
  access: Access,
  env: Record<string, string>,
): Promise<Send> {
  const { client, requestOptions } = await openClient(access, env, false);
  return async (model, request, options) => {
    const params = chatParams(dialect, model, request, options);
    return callApi(async () => {
      const chunks = await client.chat.completions.create(params, requestOptions(options));
      return readChat(dialect.provider, params, chunks, options);
    });
  };
}

function chatParams(
  dialect: ChatDialect,
  model: string,
  request: ModelRequest,
  { maxTokens, effort }: SendOptions,
): ChatCompletionCreateParamsStreaming {
  const limit = outputLimit(maxTokens, dialect.maxReplyTokens);
  const tools = request.tools.map(({ name, description, inputSchema }) => ({
    type: 'function' as const,
    // Gemini can refuse `$schema`.
    function: { name, description, parameters: { ...inputSchema, $schema: undefined, type: 'object' } },
  }));
  const messages = request.messages.flatMap((message) => toMessages(dialect, message));
  if (request.system.trim()) messages.unshift({ role: 'system', content: sendable(request.system) });
  return {
    model,
    stream: true,
    stream_options: { include_usage: true },
    ...(OPENAI_REASONING.test(model) ? { max_completion_tokens: limit } : { max_tokens: limit }),
    ...(tools.length > 0 && { tools }),
    ...(tools.length > 0 && TOOLS_WITHOUT_REASONING.test(model) && { reasoning_effort: 'none' }),
    ...(effort && { reasoning_effort: effort }),
    messages,
  };
}

function toMessages(dialect: ChatDialect, message: Message): ChatCompletionMessageParam[] {
  if (message.role === 'user') return [{ role: 'user', content: sendable(message.text) }];
  if (message.role === 'assistant') return [assistantTurn(dialect, message)];
  return message.results.map((result) => ({
    role: 'tool',
    tool_call_id: result.callId,
    content: resultText(result),
  }));
}

function assistantTurn(
  dialect: ChatDialect,
  { text, toolCalls, native }: AssistantMessage,
): ChatCompletionMessageParam {
  const { signatures, ...reasoning } = parseNative(
    nativeTurnSchema,
    native?.provider === dialect.provider ? native.content : {},
  );
  const calls = toolCalls.map(({ id, name, input }, index) => {
    const signature =
      signatures?.find(({ callId }) => callId === id)?.signature ??
      (dialect.needsSignature && index === 0 ? UNSIGNED : undefined);
    return {
      id,
      type: 'function' as const,
      function: { name, arguments: argumentsText(input) },
      ...(signature && { extra_content: { google: { thought_signature: signature } } }),
    };
  });
  return {
    role: 'assistant',
    content: text.trim() || calls.length === 0 ? sendable(text) : null,
    ...(calls.length > 0 && { tool_calls: calls }),
    ...(dialect.needsReasoning && { reasoning_content: '' }),
    ...reasoning,
  };
}

/** The SDK's own assembler drops calls without an index, and all but the last piece of reasoning. */
async function readChat(
  provider: string,
  params: ChatCompletionCreateParamsStreaming,
  chunks: AsyncIterable<ChatCompletionChunk>,
  options: SendOptions,
): Promise<ModelReply> {
  const assembler = new CallAssembler();
  const content: NativeTurn = {};
  let text = '';
  let refusal = '';
  let reason: string | undefined;
  let usage: TokenUsage | undefined;

  for await (const chunk of chunks) {
    if (chunk.usage) {
      usage = toUsage(chunk.usage);
      options.onUsage(usage);
    }
    const choice = chunk.choices?.[0];
    reason = choice?.finish_reason || reason;
    const delta: ChatCompletionChunk.Choice.Delta & NativeTurn = choice?.delta ?? {};
    if (delta.content) options.onText?.(delta.content);
    text += delta.content ?? '';
    refusal += delta.refusal ?? '';
    for (const field of ['reasoning_content', 'reasoning'] as const) {
      if (delta[field]) content[field] = (content[field] ?? '') + delta[field];
    }
    for (const piece of delta.tool_calls ?? []) assembler.add(piece);
  }

  const calls = assembler.finish(
    params.messages.flatMap((sent) => (sent.role === 'tool' ? sent.tool_call_id : [])),
  );
  const toolCalls = calls.map((call) => ({
    id: call.id,
    name: call.name,
    input: parseArguments(call.arguments),
  }));
  content.signatures = calls.flatMap(({ id, signature }) => (signature ? { callId: id, signature } : []));
  const message = { role: 'assistant' as const, text, toolCalls, native: { provider, content } };
  return {
    message,
    stop: refusal ? 'refusal' : toStop(reason, calls.length > 0),
    ...(refusal && { stopDetail: refusal }),
    // If the server reports no usage, an estimate keeps the budgets working.
    usage: usage ?? {
      input: estimateTokens(params),
      output: estimateTokens(message),
      cacheRead: 0,
      cacheWrite: 0,
    },
  };
}

function toStop(reason: string | undefined, hasCalls: boolean): StopReason {
  if (!reason) throw new CallFailure('network', 'the reply ended early');
  if (reason === 'insufficient_system_resource')
    throw new CallFailure('overloaded', 'the server ran out of resources');
  if (/^error$|MALFORMED_FUNCTION_CALL/.test(reason))
    throw new CallFailure('server', `the reply ended with ${reason}`);
  if (reason.startsWith('content_filter')) return 'refusal';
  // After `length` or an unknown reason, the tool calls may be incomplete.
  if (!['stop', 'tool_calls', 'function_call', 'eos'].includes(reason)) return 'cut_off';
  // Gemini says `stop` beside tool calls.
  return hasCalls ? 'tool_use' : 'end';
}

function toUsage(usage: CompletionUsage & { prompt_cache_hit_tokens?: number }): TokenUsage {
  const input = usage.prompt_tokens ?? 0;
  return {
    input,
    // Gemini counts thinking, which is billed as output, only in the total.
    output: Math.max(usage.completion_tokens ?? 0, (usage.total_tokens ?? 0) - input),
    cacheRead: usage.prompt_cache_hit_tokens ?? usage.prompt_tokens_details?.cached_tokens ?? 0,
    cacheWrite: usage.prompt_tokens_details?.cache_write_tokens ?? 0,
  };
}

function estimateTokens(value: object): number {
  return tokensIn(JSON.stringify(value).length);
}

/** Joins the pieces of tool calls. Servers omit `index` or give every call 0, and omit or repeat ids. */
class CallAssembler {
  readonly #calls: Call[] = [];

  add({ index, id, function: piece, extra_content }: CallDelta): void {
    let call = this.#calls.findLast((open) => typeof index !== 'number' || open.index === index);
    const hasOtherId = id && call?.id && id !== call.id;
    const followsWholeCall =
      piece?.name && call?.name && (piece.name !== call.name || startsNextCall(call, piece.arguments));
    if (!call || (piece?.name && hasOtherId) || followsWholeCall) {
      call = { index, id: '', name: '', arguments: '' };
      this.#calls.push(call);
    }
    call.id ||= id ?? '';
    call.name ||= piece?.name ?? '';
    call.arguments += piece?.arguments ?? '';
    call.signature ??= extra_content?.google?.thought_signature;
  }

  /** The calls, each with an id that the conversation does not hold yet. */
  finish(earlierIds: string[]): Call[] {
    const taken = new Set(['', ...earlierIds]);
    return this.#calls.map((call) => {
      const id = taken.has(call.id) ? `call_${randomBytes(12).toString('hex')}` : call.id;
      taken.add(id);
      return { ...call, id, name: call.name || 'unnamed' };
    });
  }
}

/**
 * Whether a piece that repeats the tool's name starts a second call. Some servers repeat the name in every
 * piece.
 */
function startsNextCall(call: Call, nextArguments: string | undefined): boolean {
  if (!nextArguments?.trim()) return false;
  try {
    JSON.parse(call.arguments);
    return true;
  } catch {
    return false;
  }
}
