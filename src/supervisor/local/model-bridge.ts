import * as z from 'zod';
import type { Redactor } from '../../broker/redactor.js';
import { ResumableError, StreamError } from '../../errors.js';
import { LIMITS } from '../../limits.js';
import type { AgentReply } from '../../protocol/agent.js';
import { messageOf } from '../../protocol/error-details.js';
import type { Message, ModelRequest } from '../../protocol/model.js';
import { graphPositionSchema, messageSchema, toolSpecSchema } from '../../protocol/model-schema.js';
import { MAX_TOOLS } from '../../protocol/runner-calls.js';
import type { RunnerLink } from '../../sandbox/runner-link.js';
import type { Artifact } from '../../workspace/tree.js';
import type { AttemptContext } from '../executor.js';

const callSchema = z.object({
  system: z.string().optional(),
  tools: z.array(toolSpecSchema).max(MAX_TOOLS).optional(),
  keep: z.int().nonnegative(),
  graph: graphPositionSchema.optional(),
  messages: z.array(messageSchema).max(10_000),
});

export interface BridgeOptions extends Pick<AttemptContext, 'checkpoint'> {
  client: { complete(request: ModelRequest): Promise<AgentReply> };
  redactor: Redactor;
  /** For this attempt, with the turns in `history`. */
  maxTurns: number;
  /** The conversation so far, when it is resumed. */
  history: Message[];
  /** The stream's files as they are now. */
  collect(): Promise<Artifact>;
}

/** Answers a runner's model calls. The runner is not trusted to count its turns, nor to pass an error on. */
export function serveModel(link: RunnerLink, options: BridgeOptions): void {
  const { maxTurns } = options;
  let request: ModelRequest = { system: '', tools: [], messages: options.history };
  let turns = options.history.filter(({ role }) => role === 'assistant').length;
  let receivedCharacters = 0;
  let isBusy = false;

  async function answer(params: unknown): Promise<AgentReply> {
    const {
      system = request.system,
      tools = request.tools,
      keep,
      graph: position,
      messages: unchecked,
    } = link.parse(callSchema, params);
    if (isBusy)
      throw new StreamError(
        'environment',
        'The sandbox was stopped because it made two model calls at once.',
      );
    // All that was ever sent counts, because the transcript keeps what `keep` drops.
    receivedCharacters += JSON.stringify(params).length;
    if (receivedCharacters > LIMITS.conversationCharacters)
      throw new StreamError(
        'limit',
        `The conversation grew past ${LIMITS.conversationCharacters} characters, which is the limit. Split the stream.`,
      );
    isBusy = true;
    // A passed value that a tool printed goes neither to the provider nor into a checkpoint.
    const added = options.redactor.json(unchecked);
    const graph = options.redactor.json(position);
    const messages = [...request.messages.slice(0, keep), ...added];

    const artifact = await options.collect().catch((error: unknown) => {
      // Files that would not pass the gate just now leave the last checkpoint in place.
      if (error instanceof StreamError) return undefined;
      throw new ResumableError(
        'environment',
        `The agent's files could not be saved (${messageOf(error)}). Make room in .orchex/, or make it writable, and run again to go on.`,
        { cause: error },
      );
    });
    if (artifact) options.checkpoint({ messages, graph, artifact });
    if (++turns > maxTurns)
      throw new ResumableError(
        'limit',
        `The agent has used all of its ${maxTurns} turns. Raise the stream's budget.maxTurns and run again to go on.`,
      );
    const reply = await options.client.complete({ system, tools, messages });
    if (artifact) options.checkpoint({ messages, graph, artifact, reply });
    request = { system, tools, messages: [...messages, reply.message] };
    isBusy = false;
    return reply;
  }

  link.channel.handle('model', (params) =>
    answer(params).then(
      (result) => ({ result }),
      (error: Error) => link.stop(error),
    ),
  );
}
