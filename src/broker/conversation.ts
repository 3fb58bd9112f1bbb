import type { AttemptContext } from '../attempt/executor.js';
import { OrchexError, StreamError } from '../core/errors.js';
import { lazy } from '../core/memoize.js';
import type { Services } from '../environment/sandboxes.js';
import type { Stream } from '../manifest/manifest.js';
import { type AgentReply, currentConversation } from '../protocol/agent.js';
import { messageOf } from '../protocol/error-details.js';
import { withModelHooks } from '../protocol/hooks.js';
import type { Message, ModelRequest, TokenUsage } from '../protocol/model.js';
import { modelFor } from './broker.js';
import { checkPriced, estimateTokens, FREE, modelFacts } from './prices.js';
import { isReplay } from './providers/replay-client.js';

/** The share of the context window at which a conversation is long. */
const LONG_SHARE = 0.7;

export interface CallerOptions {
  /** Names the transcript. */
  conversation: string;
  /** In place of the stream's model. It may be written `provider/model`. */
  model?: string;
  /** Messages that the transcript holds already. */
  history?: Message[];
}

/** The one path of every model call: it redacts, keeps to the budgets and reports. A request holds the whole history. */
export function modelCaller(
  {
    models,
    redactor,
    spending,
    maxReplyTokens,
    hooks,
  }: Pick<Services, 'models' | 'redactor' | 'spending' | 'maxReplyTokens' | 'hooks'>,
  stream: Stream,
  { conversation, model, history = [] }: CallerOptions,
  { signal, emit }: Pick<AttemptContext, 'signal' | 'emit'>,
): (request: ModelRequest) => Promise<AgentReply> {
  const id = modelFor(models, stream, model);
  const name = `${id.provider}/${id.model}`;
  const client = models.client(id, conversation);
  const replay = isReplay(client) ? client : undefined;
  const facts = lazy(async () => (replay ? FREE : modelFacts(id)));
  const recorded = new WeakMap<Message, Message>(history.map((message) => [message, message]));
  /** The provider's own count of a conversation, up to and including a reply. */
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

  const call = async ({ system, tools, messages: unredacted }: ModelRequest): Promise<AgentReply> => {
    const all = unredacted.map(record);
    // A replay finds its place by all the replies so far.
    const messages = replay ? all : currentConversation(all);
    const request = { ...redactor.json({ system, tools }), messages };
    const inputTokens = inputTokensOf(request);
    const limitsCost = !replay && spending.limits(stream, 'maxCostUsd');
    if (limitsCost) await checkPriced([id], { ...spending.budget, ...stream.budget });
    const planned = { inputTokens, price: limitsCost ? (await facts()).price : undefined };
    using reservation = await spending.reserve(stream, replay ? undefined : planned, signal);

    const broken: TokenUsage[] = [];
    const chargeBroken = async (): Promise<void> => {
      for (const usage of broken) {
        const costUsd = (await facts()).price?.(usage) ?? null;
        reservation.charge(usage.input + usage.output, costUsd ?? 0, 0);
        emit({ type: 'model_call_failed', model: name, usage, costUsd });
      }
    };
    // The price list loads while the model works.
    const [reply, { price, contextWindow = Infinity }] = await Promise.all([
      client.complete(request, {
        signal,
        maxTokens: maxReplyTokens
          ? Math.min(maxReplyTokens, reservation.maxTokens ?? Infinity)
          : reservation.maxTokens,
        onText: (text) => emit({ type: 'text_delta', text }),
        onUnfinished: (usage) => broken.push(usage),
        onRetry: ({ reason, delayMs }) =>
          emit({
            type: 'notice',
            level: 'warning',
            message: `${reason}. Trying again in ${Math.ceil(delayMs / 1000)} s.`,
          }),
      }),
      facts(),
    ]).finally(chargeBroken);

    // An endpoint that reports no usage must not get past the budgets for free.
    const isUncounted = !replay && reply.usage.input === 0 && reply.stop !== 'context_full';
    const usage = isUncounted
      ? { ...reply.usage, input: inputTokens, output: reply.usage.output || estimateTokens(reply.message) }
      : reply.usage;
    const tokens = usage.input + usage.output;
    const cost = price?.(usage) ?? null;
    reservation.charge(tokens, cost ?? 0);
    recorded.set(reply.message, reply.message);
    if (!isUncounted) counted.set(reply.message, tokens);
    const costUsd = isUncounted && cost !== 0 ? null : cost;
    emit({ type: 'model_reply', conversation, model: name, reply, costUsd });

    if (reply.stop === 'cut_off' && reservation.shortage) throw reservation.shortage();
    const isLong = replay ? await replay.wasLong(request) : tokens >= contextWindow * LONG_SHARE;
    return isLong ? { ...reply, isLong } : reply;
  };
  if (!hooks) return call;
  const hooked = withModelHooks(call, [hooks], { threadId: conversation });
  return (request) =>
    hooked(request).catch((error: unknown) => {
      signal.throwIfAborted();
      throw error instanceof OrchexError
        ? error
        : new StreamError('environment', `A hook refused the model call: ${messageOf(error)}`, {
            cause: error,
          });
    });
}
