/**
 * What `import … from 'orchex-sandbox'` gives inside a sandbox, with every type that its signatures mention.
 * On the host the package exports these too.
 */
export type { CommandOptions, CommandResult, CommandStatus } from '../protocol/command.js';
export type { AgentState, CallModel, HookContext, HookResult, Hooks } from '../protocol/hooks.js';
export type {
  AssistantMessage,
  Message,
  ModelReply,
  ModelRequest,
  StopReason,
  TokenUsage,
  ToolCall,
  ToolMessage,
  ToolResult,
  ToolSpec,
  UserMessage,
} from '../protocol/model.js';
export type { AgentEnvironment } from './agent/environment.js';
export { Agent, type AgentOptions, hasToolCalls, ToolNode, type ToolNodeOptions } from './graph/nodes.js';
export {
  type Checkpointer,
  Command,
  type CompiledGraph,
  type CompileOptions,
  END,
  type GraphCheckpoint,
  type GraphNode,
  GraphRecursionError,
  type GraphResult,
  type GraphRoute,
  type GraphStep,
  type InvokeOptions,
  MemoryCheckpointer,
  type NodeContext,
  type NodeFunction,
  type NodeResult,
  StateGraph,
} from './graph/state-graph.js';
export { CommandError } from './tools/errors.js';
export { type Tool, tool, type ToolContext, type ToolDefinition } from './tools/tool.js';
