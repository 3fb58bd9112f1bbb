// Runs the tool calls of one reply: checks their input, applies the hooks, and words each result for the model.
import { prettifyError, safeParseAsync } from 'zod/v4/core';
import english from 'zod/v4/locales/en.js';
import { asError, messageOf } from '../../protocol/error-details.js';
import type { Hooks } from '../../protocol/hooks.js';
import type { ToolCall, ToolResult } from '../../protocol/model.js';
import { headAndTail } from '../../protocol/wording.js';
import { CommandError, ExplainedError } from './errors.js';
import { MAX_OUTPUT_CHARS, type Tool, type ToolContext, toolSpec } from './tool.js';

const MAX_CALLS_TOGETHER = 8;
const MAX_DETAIL_CHARS = 200;

interface TurnContext extends Pick<ToolContext, 'state' | 'owns'> {
  environment?: ToolContext['environment'];
  threadId?: string;
  hooks?: readonly Hooks[];
}

/** Answers every call, in order. A tool's failure becomes an error result. */
export async function runToolCalls(
  calls: readonly ToolCall[],
  tools: readonly Tool[],
  context: TurnContext,
): Promise<ToolResult[]> {
  const isReadOnly = (call: ToolCall): boolean =>
    tools.some(({ name, readOnly }) => readOnly && name === call.name);
  const batches: ToolCall[][] = [];
  for (const call of calls) {
    const batch = batches.at(-1);
    if (batch && batch.length < MAX_CALLS_TOGETHER && [...batch, call].every(isReadOnly)) batch.push(call);
    else batches.push([call]);
  }
  const results: ToolResult[] = [];
  for (const batch of batches) {
    results.push(...(await Promise.all(batch.map((call) => answer(call, tools, context)))));
  }
  return results;
}

async function answer(call: ToolCall, tools: readonly Tool[], context: TurnContext): Promise<ToolResult> {
  const { environment } = context;
  const tool = call.name.slice(0, MAX_DETAIL_CHARS);
  const started = performance.now();
  environment?.report({ type: 'tool_started', tool, detail: detailOf(call.input) });
  const { output, isError } = await withinHooks(call, tools, context).catch((error: unknown) => ({
    output: `The call was refused: ${messageOf(error)}`,
    isError: true,
  }));
  const durationMs = Math.round(performance.now() - started);
  environment?.report({ type: 'tool_finished', tool, isError, durationMs });
  return { callId: call.id, output: headAndTail(output, MAX_OUTPUT_CHARS) || '(no output)', isError };
}

/** Rejects only if a hook throws. A tool's failure becomes a result. */
async function withinHooks(
  asked: ToolCall,
  tools: readonly Tool[],
  context: TurnContext,
): Promise<ToolResult> {
  const { hooks = [], threadId = '' } = context;
  let call = asked;
  for (const set of hooks) call = (await set.beforeTool?.(call, { threadId })) ?? call;
  let result: ToolResult;
  try {
    result = { callId: call.id, output: await invoke(call, tools, context), isError: false };
  } catch (error) {
    let recovered: string | void = undefined;
    for (const set of hooks.toReversed())
      recovered ??= (await set.onToolError?.(asError(error), { threadId, call })) ?? undefined;
    result = { callId: call.id, output: recovered ?? explain(error), isError: recovered === undefined };
  }
  for (const set of hooks.toReversed())
    result = (await set.afterTool?.(result, { threadId, call })) ?? result;
  return result;
}

async function invoke(call: ToolCall, tools: readonly Tool[], context: TurnContext): Promise<string> {
  const tool = tools.find(({ name }) => name === call.name);
  if (!tool) {
    const names = tools.map(({ name }) => name).join(', ');
    throw new CommandError(`There is no tool "${call.name}". Call one of: ${names}.`, 'UNKNOWN_TOOL');
  }
  const input = await safeParseAsync(tool.input, call.input ?? {}, { error: english().localeError });
  if (!input.success) {
    const schema = JSON.stringify(toolSpec(tool).inputSchema);
    throw new CommandError(
      `${tool.name} did not run:\n${prettifyError(input.error)}\nCall it again with input that fits ${schema}`,
      'INVALID_INPUT',
    );
  }
  const value = await tool.run(input.data, {
    callId: call.id,
    state: context.state,
    owns: context.owns,
    get environment() {
      if (context.environment) return context.environment;
      throw new TypeError(`${tool.name} does not run in a sandbox here, so it has no environment.`);
    },
  });
  return typeof value === 'string' ? value : (JSON.stringify(value) ?? '');
}

function explain(error: unknown): string {
  if (error instanceof ExplainedError) return error.message;
  if (!(error instanceof CommandError)) return `The tool failed: ${String(error)}`;
  return `${error.code}: ${error.message}${error.retryable ? '\nThe same call may work if you try again.' : ''}`;
}

export function detailOf(input: unknown): string {
  const { command, pattern, path } = (input ?? {}) as Record<string, unknown>;
  const detail = command ?? pattern ?? path;
  return typeof detail === 'string' ? detail.slice(0, MAX_DETAIL_CHARS) : '';
}
