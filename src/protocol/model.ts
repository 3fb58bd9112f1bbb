/** A conversation in a form that every provider is translated to and from. History is append-only. */

export interface ToolCall {
  id: string;
  name: string;
  input: unknown;
}

export interface ToolResult {
  callId: string;
  output: string;
  isError: boolean;
}

export interface UserMessage {
  role: 'user';
  text: string;
}

export interface AssistantMessage {
  role: 'assistant';
  text: string;
  toolCalls: ToolCall[];
  /** The reply as the provider sent it, thinking included. It goes back to that provider untouched. */
  native?: { provider: string; content: unknown };
}

/** Answers every call of the assistant message before it. */
export interface ToolMessage {
  role: 'tool';
  results: ToolResult[];
}

export type Message = UserMessage | AssistantMessage | ToolMessage;

export interface ToolSpec {
  name: string;
  description: string;
  inputSchema: Record<string, unknown>;
}

export interface ModelRequest {
  system: string;
  tools: ToolSpec[];
  messages: Message[];
}

/** After `cut_off` or `context_full`, the message's tool calls may be incomplete and must not run. */
export type StopReason = 'end' | 'tool_use' | 'cut_off' | 'paused' | 'refusal' | 'context_full';

export interface TokenUsage {
  /** All input tokens, the cached ones included. */
  input: number;
  output: number;
  cacheRead: number;
  cacheWrite: number;
  /** The part of `cacheWrite` that is kept for an hour, at a higher price. */
  cacheWrite1h?: number;
}

/** Anthropic's Messages, OpenAI's Responses and Chat Completions, and Google's own. */
export type ModelApi = 'anthropic' | 'responses' | 'chat' | 'gemini';

/** How much a model thinks. Not every model has every level. */
export const EFFORTS = ['none', 'minimal', 'low', 'medium', 'high', 'xhigh', 'max'] as const;
export type Effort = (typeof EFFORTS)[number];

export interface ModelReply {
  message: AssistantMessage;
  stop: StopReason;
  /** The provider's explanation of a refusal. */
  stopDetail?: string;
  usage: TokenUsage;
}

/** `high` is for budgets, which must not underestimate: code and JSON take more tokens than prose. */
const BYTES_PER_TOKEN = { typical: 4, high: 3 };

export function tokensIn(bytes: number, estimate: keyof typeof BYTES_PER_TOKEN = 'typical'): number {
  return Math.ceil(bytes / BYTES_PER_TOKEN[estimate]);
}
