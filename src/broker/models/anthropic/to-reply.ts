import type Anthropic from '@anthropic-ai/sdk';
import type { ModelReply, StopReason, TokenUsage } from '../../../protocol/model.js';
import { CallFailure } from '../call-failure.js';
import { nativeBlockSchema } from './native-block.js';

const STOP_REASONS: Record<Anthropic.StopReason, StopReason> = {
  end_turn: 'end',
  stop_sequence: 'end',
  tool_use: 'tool_use',
  max_tokens: 'cut_off',
  pause_turn: 'paused',
  refusal: 'refusal',
  model_context_window_exceeded: 'context_full',
};

export function toReply({ content, stop_reason, stop_details, usage }: Anthropic.Message): ModelReply {
  if (!stop_reason) throw new CallFailure('network', 'the reply ended without a stop reason');
  // This drops what could not be sent back, such as thinking that was cut off before its signature.
  const blocks = content.flatMap((block) => nativeBlockSchema.safeParse(block).data ?? []);
  const text = blocks.map((block) => (block.type === 'text' ? block.text : '')).join('');
  const toolCalls = blocks
    .filter((block) => block.type === 'tool_use')
    .map(({ id, name, input }) => ({ id, name, input }));

  // After a reason newer than this table, nothing says that the calls are whole.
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

export function toUsage(usage: Anthropic.Usage): TokenUsage {
  const cacheRead = usage.cache_read_input_tokens ?? 0;
  const cacheWrite = usage.cache_creation_input_tokens ?? 0;
  return {
    input: (usage.input_tokens ?? 0) + cacheRead + cacheWrite,
    output: usage.output_tokens ?? 0,
    cacheRead,
    cacheWrite,
  };
}
