import { OrchexError, StreamError } from '../core/errors.js';
import type { StepContext } from '../core/events.js';
import { type AgentReply, currentConversation } from '../protocol/agent.js';
import { messageOf } from '../protocol/error-details.js';
import { type Hooks, withModelHooks } from '../protocol/hooks.js';
import type { Effort, Message, ModelReply, ModelRequest, TokenUsage } from '../protocol/model.js';
import type { Spender } from './budgets.js';
import { estimateTokens, type Meter, type MeteredCall } from './metering.js';
import type { ModelId } from './providers/models.js';
import type { ModelClient } from './providers/provider.js';
import { isReplay } from './providers/replay-client.js';
import type { Redactor } from './redactor.js';

/** A reply is marked `isLong` once the conversation fills this share of the model's context window. */
const LONG_SHARE = 0.7;

/** Sends one request, which holds the whole history, and resolves with the reply. */
export type Conversation = (request: ModelRequest) => Promise<AgentReply>;

export interface ConversationSpec {
  /** Names the transcript. */
  name: string;
  id: ModelId;
  effort?: Effort;
  spender: Spender;
  /** Messages that the transcript holds already. */
  history?: Message[];
}

interface ConversationParts {
  client: ModelClient;
  meter: Meter;
  redactor: Redactor;
  hooks?: Hooks;
}

/** Redacts what is sent, adds each message to the transcript once, and meters each call. */
export function openConversation(
  { name: conversation, id, effort, spender, history = [] }: ConversationSpec,
  { client, meter, redactor, hooks }: ConversationParts,
  { signal, emit }: StepContext,
): Conversation {
  const replay = isReplay(client) ? client : undefined;
  const recorded = new WeakMap<Message, Message>(history.map((message) => [message, message]));
  /** For each reply, the provider's count of the tokens in the conversation up to and including it. */
  const counted = new WeakMap<Message, number>();

  function record(original: Message): Message {
    const known = recorded.get(original);
    if (known) return known;
    const message = redactor.json(original);
    recorded.set(original, message);
    emit({ type: 'message', conversation, message });
    return message;
  }

  function inputTokensOf(request: ModelRequest): number {
    const { messages } = request;
    const last = messages.findLastIndex((message) => counted.has(message));
    if (last === -1) return estimateTokens(request);
    return counted.get(messages[last]!)! + estimateTokens(messages.slice(last + 1));
  }

  async function complete(request: ModelRequest, call: MeteredCall): Promise<ModelReply> {
    const unfinished: TokenUsage[] = [];
    try {
      return await client.complete(request, {
        signal,
        maxTokens: call.maxTokens,
        effort,
        onText: (text) => emit({ type: 'text_delta', text }),
        onUnfinished: (usage) => unfinished.push(usage),
        onRetry({ reason, delayMs }) {
          const message = `${reason}. Trying again in ${Math.ceil(delayMs / 1000)} s.`;
          emit({ type: 'notice', level: 'warning', message });
        },
      });
    } finally {
      for (const usage of unfinished) await call.failed(usage);
    }
  }

  async function send({ system, tools, messages: unredacted }: ModelRequest): Promise<AgentReply> {
    const all = unredacted.map(record);
    // A replay counts the earlier replies to find the next one, so it needs the whole history.
    const request = {
      ...redactor.json({ system, tools }),
      messages: replay ? all : currentConversation(all),
    };
    const inputTokens = inputTokensOf(request);
    const planned = { spender, id, inputTokens, conversation, isReplay: replay !== undefined };
    using call = await meter.begin(planned, { signal, emit });
    const reply = await complete(request, call);

    // An endpoint that reports no usage must not get past the budgets for free.
    const estimate =
      !replay && reply.usage.input === 0 && reply.stop !== 'context_full'
        ? { ...reply.usage, input: inputTokens, output: reply.usage.output || estimateTokens(reply.message) }
        : undefined;
    const { input, output } = estimate ?? reply.usage;
    recorded.set(reply.message, reply.message);
    if (!estimate) counted.set(reply.message, input + output);
    await call.replied(reply, estimate);
    if (reply.stop === 'cut_off' && call.shortage) throw call.shortage();

    const { contextWindow = Infinity } = await call.facts;
    const isLong = replay ? await replay.wasLong(request) : input + output >= contextWindow * LONG_SHARE;
    return isLong ? { ...reply, isLong } : reply;
  }

  if (!hooks) return send;
  const hooked = withModelHooks(send, [hooks], { threadId: conversation });
  return (request) =>
    hooked(request).catch((error: unknown) => {
      signal.throwIfAborted();
      if (error instanceof OrchexError) throw error;
      throw new StreamError('environment', `A hook refused the model call: ${messageOf(error)}`, {
        cause: error,
      });
    });
}
