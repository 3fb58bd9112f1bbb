import * as z from 'zod';
import { StreamError } from '../../errors.js';
import { LIMITS } from '../../limits.js';
import { type AgentActivity, type AgentOutcome, type AgentTask, historyOf } from '../../protocol/agent.js';
import { EXCEPT } from '../../protocol/ownership.js';
import { limitMessage } from '../../sandbox/limit-message.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import type { Attempt, AttemptContext } from '../executor.js';
import { serveGeneratedTools } from '../generated-tools/serve-generated-tools.js';
import { collectArtifact } from './collect-artifact.js';
import { serveModel } from './model-bridge.js';
import { modelCaller } from './model-caller.js';
import { serveExtensions } from './serve-extensions.js';
import { serveSyntax } from './serve-syntax.js';
import type { Services } from './services.js';

const DEFAULT_MAX_TURNS = 60;

const clipped = (length: number): z.ZodType<string> => z.string().transform((text) => text.slice(0, length));

const activitySchema: z.ZodType<AgentActivity> = z.discriminatedUnion('type', [
  z.object({ type: z.literal('tool_started'), tool: clipped(100), detail: clipped(4000) }),
  z.object({
    type: z.literal('tool_finished'),
    tool: clipped(100),
    isError: z.boolean(),
    durationMs: z.number(),
  }),
  z.object({ type: z.literal('write_refused'), path: clipped(4096) }),
]);

const outcomeSchema: z.ZodType<AgentOutcome> = z.discriminatedUnion('finished', [
  z.object({ finished: z.literal(true), summary: clipped(20_000) }),
  z.object({
    finished: z.literal(false),
    category: z.enum(['limit', 'context', 'artifact', 'environment']),
    error: clipped(4000),
  }),
]);

/** Runs the agent loop in the sandbox, and returns its summary. */
export async function runAgent(
  sandbox: Sandbox,
  services: Services,
  attempt: Attempt,
  { plan, notes }: Pick<AgentTask, 'plan' | 'notes'>,
  context: AttemptContext,
): Promise<string> {
  const { stream, dependencies, resume } = attempt;
  const { redactor, spending } = services;
  const { link } = sandbox;
  const defaultTurns = spending.limits(stream, 'maxTurns') ? Infinity : DEFAULT_MAX_TURNS;
  const history = historyOf(resume);
  serveModel(link, {
    checkpoint: context.checkpoint,
    client: { complete: modelCaller(services, stream, { conversation: attempt.id, history }, context) },
    redactor,
    maxTurns: stream.budget.maxTurns ?? defaultTurns,
    history,
    collect: () => collectArtifact(sandbox, services, attempt),
  });
  serveSyntax(link, stream);
  if (stream.tools?.generated) serveGeneratedTools(link, services, attempt, context);

  let reportedCharacters = 0;
  link.channel.handle('activity', (params) => {
    const activity = link.parse(activitySchema, params);
    reportedCharacters += JSON.stringify(activity).length;
    if (reportedCharacters <= LIMITS.activityCharacters) context.emit(activity);
    else
      link.stop(
        new StreamError('limit', 'The sandbox was stopped because it flooded the supervisor with reports.'),
      );
  });

  using _deadline = sandbox.deadline(
    stream.timeoutMs,
    new StreamError('timeout', `The agent was stopped: ${limitMessage('time')}.`),
  );
  const task: AgentTask = {
    streamId: attempt.id,
    plan,
    owns: stream.owns.map((pattern) =>
      pattern.startsWith(EXCEPT) ? pattern.replace(EXCEPT, 'except ') : pattern,
    ),
    reads: stream.reads,
    verify: stream.verify,
    notes,
    dependencies,
    resume: resume && { messages: resume.messages, reply: resume.reply, graph: resume.graph },
    agent: stream.agent,
    tools: stream.tools,
    ...serveExtensions(link, services, attempt.id, stream.tools),
  };
  const outcome = await link.ask(outcomeSchema, 'agent', task, stream.timeoutMs);
  if (!outcome.finished) throw new StreamError(outcome.category, outcome.error);
  return outcome.summary;
}
