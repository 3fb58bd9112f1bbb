// The host's side of an agent. The loop itself runs in the sandbox, and asks the host for each model reply.
import type { Conversation } from '../broker/conversation.js';
import type { Gateway } from '../broker/gateway/gateway.js';
import type { Redactor } from '../broker/redactor.js';
import { ResumableError, StreamError } from '../core/errors.js';
import { limitFailure } from '../core/limit-message.js';
import { LIMITS } from '../core/limits.js';
import {
  type AgentReply,
  type AgentTask,
  FEEDBACK_HEADING,
  type GraphPosition,
  historyOf,
} from '../protocol/agent.js';
import type { SupervisorCalls } from '../protocol/call-table.js';
import { messageOf } from '../protocol/error-details.js';
import type { Artifact } from '../protocol/file-entry.js';
import type { Message, ModelRequest } from '../protocol/model.js';
import type { RunnerLink } from '../sandbox/runner-link.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import { type Checkpoint, checkpointOf } from '../store/ledger.js';
import { serveExtensions, serveSyntax } from './agent-services.js';
import type { Attempt, AttemptContext, AttemptResult, AttemptServices } from './attempt.js';
import { serveGeneratedTools } from './generated-tools.js';
import { Obstacles } from './obstacles.js';

const DEFAULT_MAX_TURNS = 60;

/** Collects the agent's changes so far, for a checkpoint. */
export type Collect = () => Promise<Artifact>;

interface ModelServiceOptions {
  complete: Conversation;
  redactor: Redactor;
  /** The limit for the whole attempt, so the turns in `history` count, back to the user's last feedback. */
  maxTurns: number;
  /** The conversation so far, when it is resumed. */
  history: Message[];
  /** What the runner has yet to tell the model. */
  news?: string;
  collect: Collect;
  checkpoint(checkpoint: Checkpoint): void | Promise<void>;
  obstacles?: Obstacles;
}

interface AgentWork extends Pick<AgentTask, 'plan' | 'notes' | 'briefing' | 'system'> {
  sandbox: Sandbox;
  /** Set for an outside agent. */
  gateway?: Gateway;
  collect: Collect;
  /** Takes a listener for the hosts that the sandbox is refused from now on. */
  onRefusedHost(listener: (host: string) => void): void;
}

/** What both kinds of agent are run with. */
export interface AgentRun extends Pick<ModelServiceOptions, 'collect' | 'checkpoint'> {
  link: RunnerLink;
  task: AgentTask;
  obstacles: Obstacles;
}

export interface AgentResult extends Pick<AttemptResult, 'summary' | 'session'> {
  /** The attempt's failure, should the agent have changed nothing. */
  ifUnchanged?: StreamError;
}

/** Runs the stream's agent in the sandbox, and returns its summary. */
export async function superviseAgent(
  { sandbox, gateway, collect, onRefusedHost, ...told }: AgentWork,
  services: AttemptServices,
  attempt: Attempt,
  context: AttemptContext,
): Promise<AgentResult> {
  const { stream, dependencies, firstMessage, mayAsk } = attempt;
  const { link } = sandbox;
  const resume = checkpointOf(attempt.resume);
  const obstacles = new Obstacles(resume);
  obstacles.throwIfStopped();
  // Only verify was interrupted.
  if (resume?.summary !== undefined)
    return { summary: resume.summary, session: resume.session, ifUnchanged: obstacles.ifUnchanged };

  // An outside agent may try hosts for reasons of its own.
  if (mayAsk && !gateway) onRefusedHost((host) => obstacles.noteRefusal(host));
  let reportedCharacters = 0;
  link.handle('activity', (activity) => {
    // The broker keeps the built-in agent's transcript, which a replay trusts.
    if (!gateway && (activity.type === 'message' || activity.type === 'notice')) return;
    if (mayAsk && activity.type === 'write_refused') obstacles.noteRefusal(activity.path);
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
    owns: stream.owns,
    reads: stream.reads,
    verify: stream.verify,
    dependencies,
    firstMessage,
    mayAsk,
    news: resume?.news,
  };
  const { redactor } = services.broker;
  const checkpoint = (point: Checkpoint): void | Promise<void> =>
    context.checkpoint(mayAsk ? { ...point, obstacles: redactor.json(obstacles.record) } : point);
  const run = { link, task, collect, checkpoint, obstacles };
  const result = gateway
    ? await (await import('./outside-agent.js')).superviseOutsideAgent(run, gateway, services, attempt)
    : { summary: await runBuiltIn(run, services, attempt, context) };
  obstacles.throwIfStopped();
  return { ...result, ifUnchanged: obstacles.ifUnchanged };
}

/** The built-in agent, or a graph of the project's own. */
async function runBuiltIn(
  { link, task, collect, checkpoint, obstacles }: AgentRun,
  services: AttemptServices,
  attempt: Attempt,
  context: AttemptContext,
): Promise<string> {
  const { stream } = attempt;
  const { broker } = services;
  const resume = checkpointOf(attempt.resume);
  const defaultTurns = broker.meter.limits(stream, 'maxTurns') ? Infinity : DEFAULT_MAX_TURNS;
  const history = historyOf(resume);
  const spec = {
    name: attempt.id,
    id: broker.resolve(stream),
    effort: stream.effort,
    spender: stream,
    history,
  };
  const latest = serveModel(link, {
    checkpoint,
    complete: broker.converse(spec, context),
    redactor: broker.redactor,
    maxTurns: stream.budget.maxTurns ?? defaultTurns,
    history,
    news: task.news,
    collect,
    obstacles,
  });
  if (task.mayAsk) obstacles.serve(link, () => broker.mayQuestion(spec, latest().messages));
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
  const summary = obstacles.summaryOf(outcome.summary);
  const artifact = task.mayAsk && (await collectForCheckpoint(collect));
  if (artifact) {
    const { messages, graph = resume?.graph } = latest();
    await checkpoint({
      messages,
      graph: atEnd(graph, messages),
      artifact,
      summary: broker.redactor.text(summary),
    });
  }
  return summary;
}

/** The position of a graph that has ended. With a further message, it starts again at its first node. */
function atEnd(last: GraphPosition | undefined, sent: Message[]): GraphPosition {
  const messages = Array.isArray(last?.messages) ? [...last.messages, ...sent.slice(-1)] : sent.length;
  return { next: '', values: last?.values ?? {}, messages };
}

/**
 * Answers a runner's model calls. The host counts the turns and stops the sandbox on an error, as the runner may not.
 * The returned function gives the conversation so far.
 */
export function serveModel(
  link: RunnerLink,
  options: ModelServiceOptions,
): () => Pick<Checkpoint, 'messages' | 'graph'> {
  const { maxTurns, obstacles } = options;
  let { news } = options;
  let graph: GraphPosition | undefined;
  let request: ModelRequest = { system: '', tools: [], messages: options.history };
  let turns = news?.includes(FEEDBACK_HEADING) ? 0 : turnsSinceFeedback(options.history);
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
    graph = options.redactor.json(params.graph);
    if (added.some((message) => message.role === 'user' && message.text === news)) news = undefined;
    const messages = [...request.messages.slice(0, keep), ...added];

    const artifact = await collectForCheckpoint(options.collect);
    if (artifact) await options.checkpoint({ messages, graph, artifact, news });
    if (obstacles) await endIfStopped(obstacles, options.collect);
    if (++turns > maxTurns) throw outOfTurns(maxTurns);
    const reply = await options.complete({ system, tools, messages });
    if (artifact) await options.checkpoint({ messages, graph, artifact, news, reply });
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
  return () => ({ messages: request.messages, graph });
}

function turnsSinceFeedback(history: Message[]): number {
  const start = history.findLastIndex((each) => each.role === 'user' && each.text.includes(FEEDBACK_HEADING));
  return history.slice(start + 1).filter(({ role }) => role === 'assistant').length;
}

/** Call it after a checkpoint. An agent cannot pause on files that the gate refuses, so then the gate's error ends it. */
export async function endIfStopped(obstacles: Obstacles, collect: Collect): Promise<void> {
  if (obstacles.record.request) await collect();
  obstacles.throwIfStopped();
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
