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
export { Agent, type AgentOptions } from './graph/nodes.js';
export { type Checkpointer, type GraphCheckpoint, MemoryCheckpointer } from './graph/state-graph.js';
export {
  type CompiledGraph,
  type CompileOptions,
  GraphRecursionError,
  type GraphResult,
  type GraphStep,
  type InvokeOptions,
} from './graph/state-graph.js';
export {
  Command,
  END,
  type GraphNode,
  type GraphRoute,
  type NodeContext,
  type NodeFunction,
  type NodeResult,
} from './graph/state-graph.js';
export { StateGraph } from './graph/state-graph.js';
export { hasToolCalls, ToolNode, type ToolNodeOptions } from './graph/nodes.js';
export { CommandError, type Tool, tool, type ToolContext, type ToolDefinition } from './tools/tool.js';
