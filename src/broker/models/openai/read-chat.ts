import type {
  ChatCompletionChunk,
  ChatCompletionCreateParamsStreaming,
} from 'openai/resources/chat/completions';
import type { CompletionUsage } from 'openai/resources/completions';
import type { ModelReply, StopReason, TokenUsage } from '../../../protocol/model.js';
import { CallFailure } from '../call-failure.js';
import type { SendOptions } from '../provider.js';
import { CallAssembler } from './call-assembler.js';
import type { NativeTurn } from './native-turn.js';
import { parseArguments } from './tool-text.js';

const CHARACTERS_PER_TOKEN = 4;

/** The SDK's own assembler drops calls without an index, and all but the last piece of reasoning. */
export async function readChat(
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
    if (chunk.usage) options.onUsage((usage = toUsage(chunk.usage)));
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
    // Counting nothing for a server that reports nothing would switch budgets off.
    usage: usage ?? { input: estimate(params), output: estimate(message), cacheRead: 0, cacheWrite: 0 },
  };
}

function toStop(reason: string | undefined, hasCalls: boolean): StopReason {
  if (!reason) throw new CallFailure('network', 'the reply ended early');
  if (reason === 'insufficient_system_resource')
    throw new CallFailure('overloaded', 'the server ran out of resources');
  if (/^error$|MALFORMED_FUNCTION_CALL/.test(reason))
    throw new CallFailure('server', `the reply ended with ${reason}`);
  if (reason.startsWith('content_filter')) return 'refusal';
  // After `length` or an unknown reason, nothing says that the calls are whole.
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

function estimate(value: object): number {
  return Math.ceil(JSON.stringify(value).length / CHARACTERS_PER_TOKEN);
}
