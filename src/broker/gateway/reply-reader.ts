import type { ModelReply, StopReason, TokenUsage } from '../../protocol/model.js';
import { estimateTokens } from '../metering.js';
import { type JsonObject, objectOf, parseObject } from './shape.js';

const MAX_RECORDED_CHARACTERS = 64 * 1024;
const STOPS = new Map<unknown, StopReason>([
  ['max_tokens', 'cut_off'],
  ['length', 'cut_off'],
  ['max_output_tokens', 'cut_off'],
  ['tool_use', 'tool_use'],
  ['tool_calls', 'tool_use'],
  ['refusal', 'refusal'],
]);

const listOf = (value: unknown): JsonObject[] => (Array.isArray(value) ? value.map(objectOf) : []);
const count = (value: unknown): number => (Number.isSafeInteger(value) ? Math.max(0, value as number) : 0);

/** Reads the usage and the text from a reply of any of the endpoints, streamed or whole. */
export class ReplyReader {
  readonly #counts: JsonObject = {};
  #hasFinalCounts = false;
  #estimatedOutput = 0;
  #text = '';
  #stop: StopReason = 'end';

  /** Takes one event's data, or a whole reply. */
  read(json: string): void {
    const event = parseObject(json);
    const whole = objectOf(event.response ?? event.message ?? event);
    const choice = listOf(event.choices)[0] ?? {};
    const delta = event.delta ?? choice.delta;
    if (whole.usage) {
      for (const [name, value] of Object.entries(objectOf(whole.usage)))
        if (value) this.#counts[name] = value;
      this.#hasFinalCounts =
        event.type !== 'message_start' && (!event.choices || !delta || !!choice.finish_reason);
    }
    const { stop_reason: stop, text, content, partial_json, thinking } = objectOf(delta);
    if (delta)
      this.#estimatedOutput += estimateTokens(text ?? partial_json ?? thinking ?? (content || delta));
    else if (!event.type || event.type === 'message') this.#estimatedOutput += estimateTokens(event);
    const reason =
      stop ?? whole.stop_reason ?? choice.finish_reason ?? objectOf(whole.incomplete_details).reason;
    this.#stop = STOPS.get(reason) ?? this.#stop;

    const blocks = [event, ...listOf(event.output)].flatMap((item) => listOf(item.content));
    const pieces = [
      event.type === 'response.output_text.delta' ? delta : (text ?? content),
      objectOf(choice.message).content,
      ...blocks.map((block) => block.text),
    ];
    if (this.#text.length < MAX_RECORDED_CHARACTERS)
      this.#text += pieces.filter((piece) => typeof piece === 'string').join('');
  }

  /** What the provider did not count is estimated: from the request, and from what arrived. */
  result(estimate: Pick<TokenUsage, 'input' | 'output'>): { reply: ModelReply; isCounted: boolean } {
    const counts = this.#counts;
    const cacheWrite = count(counts.cache_creation_input_tokens);
    // Anthropic leaves cached tokens out of its input count, and OpenAI includes them.
    const readBeside = count(counts.cache_read_input_tokens);
    const readWithin = count(
      objectOf(counts.input_tokens_details ?? counts.prompt_tokens_details).cached_tokens,
    );
    const input = count(counts.input_tokens ?? counts.prompt_tokens) + readBeside + cacheWrite;
    const output = Math.max(
      count(counts.output_tokens ?? counts.completion_tokens),
      count(counts.total_tokens) - input,
    );
    const isCounted = this.#hasFinalCounts && input > 0;
    const usage = {
      input: input || estimate.input,
      output: isCounted ? output : Math.max(output, this.#estimatedOutput, estimate.output),
      cacheRead: readBeside + readWithin,
      cacheWrite,
    };
    return {
      reply: { message: { role: 'assistant', text: this.#text, toolCalls: [] }, stop: this.#stop, usage },
      isCounted,
    };
  }
}
