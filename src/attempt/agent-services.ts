// What the host does for a running agent beside model calls: a library caller's hooks and tools, and syntax checks.
import type { Stream } from '../manifest/manifest.js';
import type { AgentTask } from '../protocol/agent.js';
import { SANDBOX_HOOKS, type SandboxHookName } from '../protocol/hooks.js';
import type { RunnerLink } from '../sandbox/runner-link.js';
import { findNewSyntaxErrors, listFindings, SyntaxParser } from '../verify/syntax/syntax-parser.js';
import type { AttemptServices } from './attempt.js';

/** Parsing runs on the host, outside the sandbox's CPU limit, so each sandbox gets only this much time. */
const PARSING_MS_PER_SANDBOX = 120_000;
const HOOKS_WITH_RESULT: SandboxHookName[] = [
  'beforeTool',
  'afterTool',
  'onToolError',
  'onGraphStart',
  'onResume',
];

/** Lets a runner reach the library caller's tools and hooks. Returns what the runner needs to know of them. */
export function serveExtensions(
  link: RunnerLink,
  { hooks = {}, hostTools, broker: { redactor } }: AttemptServices,
  threadId: string,
  use: AgentTask['tools'],
): Pick<AgentTask, 'hostTools' | 'hostHooks'> {
  const hostHooks = SANDBOX_HOOKS.filter((name) => hooks[name]);
  link.handle('hook', async ({ name, subject, context }) => {
    link.assertValid(hostHooks.includes(name));
    const hook = hooks[name] as (subject: unknown, context: object) => unknown;
    const given = typeof subject === 'string' ? new Error(subject) : subject;
    const result = await hook.call(hooks, given, { ...context, threadId });
    return { result: HOOKS_WITH_RESULT.includes(name) ? redactor.json(result) : undefined };
  });
  link.handle('tool', async ({ call, state }) => ({
    result: redactor.json(await hostTools?.run(call, state, use)),
  }));
  return { hostHooks, hostTools: hostTools?.specs };
}

/** Answers the runner's question after each edit: which syntax errors are new? */
export function serveSyntax(link: RunnerLink, stream: Pick<Stream, 'checks'>): void {
  const parser = new SyntaxParser();
  void link.channel.closed.then(() => parser[Symbol.dispose]());
  let spentMs = 0;
  let busy = false;
  link.handle('syntax', async ({ path, beforeBytes }, body) => {
    // An agent edits one file at a time, so a second request is dropped, not queued.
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
