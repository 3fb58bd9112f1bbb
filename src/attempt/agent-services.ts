import * as z from 'zod';
import { LIMITS } from '../core/limits.js';
import type { Services } from '../environment/sandboxes.js';
import type { Stream } from '../manifest/manifest.js';
import type { AgentTask } from '../protocol/agent.js';
import { type AgentState, SANDBOX_HOOKS, type SandboxHookName } from '../protocol/hooks.js';
import { messageSchema } from '../protocol/model-schema.js';
import type { RunnerLink } from '../sandbox/runner-link.js';
import { findNewSyntaxErrors, listFindings, SyntaxParser } from '../verify/syntax/syntax-parser.js';

const callSchema = z.object({ id: z.string(), name: z.string(), input: z.unknown() });
const stateSchema = z.looseObject({ messages: z.array(messageSchema) });
const errorSchema = z.string().transform((message) => new Error(message));
const contextSchema = z.object({
  call: callSchema.optional(),
  node: z.string().optional(),
  step: z.int().optional(),
});
const SUBJECTS: Partial<Record<SandboxHookName, z.ZodType>> = {
  beforeTool: callSchema,
  afterTool: z.object({ callId: z.string(), output: z.string(), isError: z.boolean() }),
  onToolError: errorSchema,
  onGraphError: errorSchema,
};
const ANSWERED: SandboxHookName[] = ['beforeTool', 'afterTool', 'onToolError', 'onGraphStart', 'onResume'];

/** Lets a runner reach the library caller's tools and hooks. Returns what the runner needs to know of them. */
export function serveExtensions(
  link: RunnerLink,
  { hooks = {}, hostTools, redactor }: Services,
  threadId: string,
  use: AgentTask['tools'],
): Pick<AgentTask, 'hostTools' | 'hostHooks'> {
  const hostHooks = SANDBOX_HOOKS.filter((name) => hooks[name]);
  link.channel.handle('hook', async (params) => {
    const { name, subject, context } = link.parse(
      z.object({ name: z.enum(hostHooks), subject: z.unknown(), context: contextSchema }),
      params,
    );
    const hook = hooks[name] as (subject: unknown, context: object) => unknown;
    const result = await hook.call(hooks, link.parse(SUBJECTS[name] ?? stateSchema, subject), {
      ...context,
      threadId,
    });
    return { result: ANSWERED.includes(name) ? redactor.json(result) : undefined };
  });
  link.channel.handle('tool', async (params) => {
    const { call, state } = link.parse(z.object({ call: callSchema, state: stateSchema }), params);
    return { result: redactor.json(await hostTools?.run(call, state as AgentState, use)) };
  });
  return { hostHooks, hostTools: hostTools?.specs };
}

/** The host's time is not under the sandbox's CPU limit, so each sandbox gets only this much of it. */
const PARSING_MS_PER_SANDBOX = 120_000;

/** The body is the old content, of `beforeBytes`, and then the new. The path only picks the language. */
const requestSchema = z.object({ path: z.string().max(LIMITS.pathBytes), beforeBytes: z.int().min(0) });

/** Answers the runner's question after each edit: which syntax errors are new? */
export function serveSyntax(link: RunnerLink, stream: Pick<Stream, 'checks'>): void {
  const parser = new SyntaxParser();
  void link.channel.closed.then(() => parser[Symbol.dispose]());
  let spentMs = 0;
  let busy = false;
  link.channel.handle('syntax', async (params, body) => {
    const { path, beforeBytes } = link.parse(requestSchema, params);
    // Edits come one at a time, so a queue could only hold a flood.
    if (!stream.checks.parse || busy || spentMs > PARSING_MS_PER_SANDBOX) return { result: '' };
    busy = true;
    const started = performance.now();
    try {
      const before = beforeBytes > 0 ? body.subarray(0, beforeBytes) : undefined;
      const findings = await findNewSyntaxErrors(path, { before, after: body.subarray(beforeBytes) }, parser);
      return { result: listFindings(path, findings ?? []) };
    } finally {
      busy = false;
      spentMs += performance.now() - started;
    }
  });
}
