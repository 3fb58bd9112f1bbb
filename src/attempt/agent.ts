import type { Conversation } from '../broker/conversation.js';
import type { Redactor } from '../broker/redactor.js';
import { ResumableError, StreamError } from '../core/errors.js';
import { limitFailure } from '../core/limit-message.js';
import { LIMITS } from '../core/limits.js';
import { type AgentReply, type AgentTask, historyOf } from '../protocol/agent.js';
import type { SupervisorCalls } from '../protocol/call-table.js';
import { messageOf } from '../protocol/error-details.js';
import type { Artifact } from '../protocol/file-entry.js';
import type { Message, ModelRequest } from '../protocol/model.js';
import { EXCLUSION_PREFIX } from '../protocol/ownership.js';
import type { RunnerLink } from '../sandbox/runner-link.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import { checkpointOf } from '../store/ledger.js';
import { serveExtensions, serveSyntax } from './agent-services.js';
import type { Attempt, AttemptContext, AttemptServices } from './attempt.js';
import { serveGeneratedTools } from './generated-tools.js';

const DEFAULT_MAX_TURNS = 60;

/** Runs the agent loop in the sandbox, and returns its summary. */
export async function runAgent(
  sandbox: Sandbox,
  services: AttemptServices,
  attempt: Attempt,
  { plan, notes, collect }: Pick<AgentTask, 'plan' | 'notes'> & Pick<BridgeOptions, 'collect'>,
  context: AttemptContext,
): Promise<string> {
  const { stream, dependencies, firstMessage } = attempt;
  const { broker } = services;
  const resume = checkpointOf(attempt.resume);
  const { link } = sandbox;
  const defaultTurns = broker.meter.limits(stream, 'maxTurns') ? Infinity : DEFAULT_MAX_TURNS;
  const history = historyOf(resume);
  serveModel(link, {
    checkpoint: context.checkpoint,
    complete: broker.converse(
      { name: attempt.id, id: broker.resolve(stream), spender: stream, history },
      context,
    ),
    redactor: broker.redactor,
    maxTurns: stream.budget.maxTurns ?? defaultTurns,
    history,
    collect,
  });
  serveSyntax(link, stream);
  if (stream.tools?.generated) serveGeneratedTools(link, services, attempt, context);

  let reportedCharacters = 0;
  link.handle('activity', (activity) => {
    reportedCharacters += JSON.stringify(activity).length;
    if (reportedCharacters <= LIMITS.activityCharacters) context.emit(activity);
    else
      link.stop(
        new StreamError('limit', 'The sandbox was stopped because it flooded the supervisor with reports.'),
      );
  });

  using _deadline = sandbox.deadline(
    stream.timeoutMs,
    new StreamError('timeout', ...limitFailure('The agent was stopped', 'time')),
  );
  const task: AgentTask = {
    streamId: attempt.id,
    plan,
    owns: stream.owns.map((pattern) =>
      pattern.startsWith(EXCLUSION_PREFIX) ? pattern.replace(EXCLUSION_PREFIX, 'except ') : pattern,
    ),
    reads: stream.reads,
    verify: stream.verify,
    notes,
    dependencies,
    firstMessage,
    resume: resume && { messages: resume.messages, reply: resume.reply, graph: resume.graph },
    agent: stream.agent,
    tools: stream.tools,
    ...serveExtensions(link, services, attempt.id, stream.tools),
  };
  const { result: outcome } = await link.call('agent', task, undefined, stream.timeoutMs);
  if (!outcome.finished) throw new StreamError(outcome.category, outcome.error);
  return outcome.summary;
}

interface BridgeOptions extends Pick<AttemptContext, 'checkpoint'> {
  complete: Conversation;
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

  async function answer(params: SupervisorCalls['model']['params']): Promise<AgentReply> {
    const {
      system = request.system,
      tools = request.tools,
      keep,
      graph: position,
      messages: unchecked,
    } = params;
    if (isBusy)
      throw new StreamError(
        'environment',
        'The sandbox was stopped because it made two model calls at once.',
      );
    // All that was ever sent counts, because the transcript keeps what `keep` drops.
    receivedCharacters += JSON.stringify(params).length;
    if (receivedCharacters > LIMITS.conversationCharacters)
      throw new StreamError('limit', {
        code: 'conversation_limit',
        cause: `The conversation grew past ${LIMITS.conversationCharacters} characters, which is the limit.`,
        remedy: 'Split the stream.',
      });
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
      throw new ResumableError('limit', {
        code: 'stream_budget',
        cause: `The agent has used all of its ${maxTurns} turns.`,
        remedy: "Raise the stream's budget.maxTurns and run again to go on.",
        subject: `all of its ${maxTurns} turns`,
      });
    const reply = await options.complete({ system, tools, messages });
    if (artifact) options.checkpoint({ messages, graph, artifact, reply });
    request = { system, tools, messages: [...messages, reply.message] };
    isBusy = false;
    return reply;
  }

  link.handle('model', (params) =>
    answer(params).then(
      (result) => ({ result }),
      (error: Error) => link.stop(error),
    ),
  );
}
