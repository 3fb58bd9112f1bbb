import { APIError } from 'openai';
import type { Response, ResponseOutputItem, ResponseStreamEvent } from 'openai/resources/responses/responses';
import type { ModelReply, StopReason, TokenUsage } from '../../../protocol/model.js';
import { CallFailure } from '../call-failure.js';
import type { SendOptions } from '../provider.js';
import { nativeItemSchema } from './native-item.js';
import { parseArguments } from './tool-text.js';

export async function readResponse(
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
      throw new APIError(
        undefined,
        event.response.error ?? { message: 'the reply failed' },
        undefined,
        undefined,
      );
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
