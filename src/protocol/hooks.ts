import { asError } from './error-details.js';
import type { Message, ModelReply, ModelRequest, ToolCall, ToolResult } from './model.js';

export type HookResult<T> = T | void | Promise<T | void>;

export interface AgentState {
  messages: Message[];
  /** Why the model's last reply ended. `isLong`: the conversation nears the end of the context window. */
  lastReply?: Pick<ModelReply, 'stop' | 'stopDetail'> & { isLong?: boolean };
}

export interface HookContext {
  /** In a run, the id of the stream or of its fix stream. */
  threadId: string;
}

/** A hook that returns a value replaces what it was given. One that throws refuses the call. */
export interface Hooks<State extends AgentState = AgentState> {
  /** Each sees the messages of every model call first, and throws to refuse them. */
  validators?: ((messages: readonly Message[], context: HookContext) => HookResult<never>)[];
  beforeModel?(request: ModelRequest, context: HookContext): HookResult<ModelRequest>;
  afterModel?(reply: ModelReply, context: HookContext): HookResult<ModelReply>;
  /** Returning a reply recovers. */
  onModelError?(error: Error, context: HookContext): HookResult<ModelReply>;
  beforeTool?(call: ToolCall, context: HookContext): HookResult<ToolCall>;
  afterTool?(result: ToolResult, context: HookContext & { call: ToolCall }): HookResult<ToolResult>;
  /** Returning text recovers, with that as the tool's output. */
  onToolError?(error: Error, context: HookContext & { call: ToolCall }): HookResult<string>;
  onGraphStart?(state: State, context: HookContext): HookResult<Partial<State>>;
  onResume?(state: State, context: HookContext & { node: string }): HookResult<Partial<State>>;
  onStateUpdate?(state: State, context: HookContext & { node: string; step: number }): unknown;
  onCheckpoint?(state: State, context: HookContext & { node: string }): unknown;
  onInterrupt?(state: State, context: HookContext & { node: string }): unknown;
  onGraphEnd?(state: State, context: HookContext & { step: number }): unknown;
  /** Cannot recover. */
  onGraphError?(error: Error, context: HookContext & { node: string }): unknown;
}

/** The hooks that a sandbox has to ask the supervisor for. Those of model calls run in the broker. */
export const SANDBOX_HOOKS = [
  'beforeTool',
  'afterTool',
  'onToolError',
  'onGraphStart',
  'onResume',
  'onStateUpdate',
  'onCheckpoint',
  'onInterrupt',
  'onGraphEnd',
  'onGraphError',
] as const;
export type SandboxHookName = (typeof SANDBOX_HOOKS)[number];

export type CallModel = (request: ModelRequest) => Promise<ModelReply>;

/** Wraps `call` in the model hooks of each set. The first set is the outermost. */
export function withModelHooks<State extends AgentState>(
  call: CallModel,
  sets: readonly Hooks<State>[],
  context: HookContext,
): CallModel {
  return sets.reduceRight<CallModel>(
    (inner, hooks) => async (asked) => {
      for (const validate of hooks.validators ?? []) await validate(asked.messages, context);
      const request = (await hooks.beforeModel?.(asked, context)) ?? asked;
      const reply = await inner(request).catch(
        async (error: unknown) =>
          (await hooks.onModelError?.(asError(error), context)) ?? Promise.reject(error),
      );
      return (await hooks.afterModel?.(reply, context)) ?? reply;
    },
    call,
  );
}
