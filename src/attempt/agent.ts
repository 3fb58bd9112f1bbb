// The host's side of an agent. The loop itself runs in the sandbox, and asks the host for each model reply.
import type { Conversation } from '../broker/conversation.js';
import type { Gateway } from '../broker/gateway/gateway.js';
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
import type { Attempt, AttemptContext, AttemptResult, AttemptServices } from './attempt.js';
import { serveGeneratedTools } from './generated-tools.js';

const DEFAULT_MAX_TURNS = 60;

/** Collects the agent's changes so far, for a checkpoint. */
export type Collect = () => Promise<Artifact>;

interface ModelServiceOptions extends Pick<AttemptContext, 'checkpoint'> {
  complete: Conversation;
  redactor: Redactor;
  /** The limit for the whole attempt, so the turns in `history` count. */
  maxTurns: number;
  /** The conversation so far, when it is resumed. */
  history: Message[];
  collect: Collect;
}

interface AgentWork extends Pick<AgentTask, 'plan' | 'notes' | 'briefing'> {
  sandbox: Sandbox;
  /** Set for an outside agent. */
  gateway?: Gateway;
  collect: Collect;
}

/** Runs the stream's agent in the sandbox, and returns its summary. */
export async function superviseAgent(
  { sandbox, gateway, collect, ...told }: AgentWork,
  services: AttemptServices,
  attempt: Attempt,
  context: AttemptContext,
): Promise<Pick<AttemptResult, 'summary' | 'session'>> {
  const { stream, dependencies, firstMessage } = attempt;
  const { link } = sandbox;
  let reportedCharacters = 0;
  link.handle('activity', (activity) => {
    // The broker keeps the built-in agent's transcript, which a replay trusts.
    if (!gateway && (activity.type === 'message' || activity.type === 'notice')) return;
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
    ...told,
    streamId: attempt.id,
    owns: stream.owns.map((pattern) =>
      pattern.startsWith(EXCLUSION_PREFIX) ? pattern.replace(EXCLUSION_PREFIX, 'except ') : pattern,
    ),
    reads: stream.reads,
    verify: stream.verify,
    dependencies,
    firstMessage,
  };
  if (!gateway) return { summary: await runBuiltIn({ link, task, collect }, services, attempt, context) };
  const { superviseOutsideAgent } = await import('./outside-agent.js');
  return await superviseOutsideAgent({ sandbox, gateway, task, collect }, services, attempt, context);
}

/** The built-in agent, or a graph of the project's own. */
async function runBuiltIn(
  { link, task, collect }: { link: RunnerLink; task: AgentTask; collect: Collect },
  services: AttemptServices,
  attempt: Attempt,
  context: AttemptContext,
): Promise<string> {
  const { stream } = attempt;
  const { broker } = services;
  const resume = checkpointOf(attempt.resume);
  const defaultTurns = broker.meter.limits(stream, 'maxTurns') ? Infinity : DEFAULT_MAX_TURNS;
  const history = historyOf(resume);
  serveModel(link, {
    checkpoint: context.checkpoint,
    complete: broker.converse(
      { name: attempt.id, id: broker.resolve(stream), effort: stream.effort, spender: stream, history },
      context,
    ),
    redactor: broker.redactor,
    maxTurns: stream.budget.maxTurns ?? defaultTurns,
    history,
    collect,
  });
  serveSyntax(link, stream);
  if (stream.tools?.generated) serveGeneratedTools(link, services, attempt, context);

  const withTools: AgentTask = {
    ...task,
    resume: resume && { messages: resume.messages, reply: resume.reply, graph: resume.graph },
    agent: stream.agent,
    tools: stream.tools,
    ...serveExtensions(link, services, attempt.id, stream.tools),
  };
  const { result: outcome } = await link.call('agent', withTools, undefined, stream.timeoutMs);
  if (!outcome.finished) throw new StreamError(outcome.category, outcome.error);
  return outcome.summary;
}

/** Answers a runner's model calls. The host counts the turns and stops the sandbox on an error, as the runner may not. */
export function serveModel(link: RunnerLink, options: ModelServiceOptions): void {
  const { maxTurns } = options;
  let request: ModelRequest = { system: '', tools: [], messages: options.history };
  let turns = options.history.filter(({ role }) => role === 'assistant').length;
  let receivedCharacters = 0;
  let isBusy = false;

  async function answer(params: SupervisorCalls['model']['params']): Promise<AgentReply> {
    const { system = request.system, tools = request.tools, keep } = params;
    if (isBusy)
      throw new StreamError(
        'environment',
        'The sandbox was stopped because it made two model calls at once.',
      );
    // Every call counts in full, because the transcript also holds the messages that the runner drops later.
    receivedCharacters += JSON.stringify(params).length;
    if (receivedCharacters > LIMITS.conversationCharacters)
      throw new StreamError('limit', {
        code: 'conversation_limit',
        cause: `The conversation grew past ${LIMITS.conversationCharacters} characters, which is the limit.`,
        remedy: 'Split the stream.',
      });
    isBusy = true;
    // If a tool printed the value of a `passEnv` variable, it must reach neither the provider nor a checkpoint.
    const added = options.redactor.json(params.messages);
    const graph = options.redactor.json(params.graph);
    const messages = [...request.messages.slice(0, keep), ...added];

    const artifact = await collectForCheckpoint(options.collect);
    if (artifact) options.checkpoint({ messages, graph, artifact });
    if (++turns > maxTurns) throw outOfTurns(maxTurns);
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

/** Nothing if the gate would refuse the files as they are now. The last checkpoint then stays in place. */
export function collectForCheckpoint(collect: Collect): Promise<Artifact | undefined> {
  return collect().catch((error: unknown) => {
    if (error instanceof StreamError) return undefined;
    throw new ResumableError(
      'environment',
      `The agent's files could not be saved (${messageOf(error)}). Make room in .orchex/, or make it writable, and run again to go on.`,
      { cause: error },
    );
  });
}

export function outOfTurns(maxTurns: number): ResumableError {
  return new ResumableError('limit', {
    code: 'stream_budget',
    cause: `The agent has used all of its ${maxTurns} turns.`,
    remedy: "Raise the stream's budget.maxTurns and run again to go on.",
    subject: `all of its ${maxTurns} turns`,
  });
}
