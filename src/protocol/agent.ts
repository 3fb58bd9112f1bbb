// What the supervisor tells the agent in a sandbox, and what that agent answers.
import type { SandboxHookName } from './hooks.js';
import type { Message, ModelReply, ToolSpec } from './model.js';
import type { AgentName } from './outside-agents/catalog.js';
import type { LaunchOptions } from './outside-agents/contract.js';

export interface AgentTask {
  streamId: string;
  plan: string;
  owns: string[];
  reads: string[];
  verify: string[];
  /** What the agent should know about its sandbox: the build, and whether it can add dependencies. */
  notes?: string[];
  briefing?: Briefing;
  dependencies: { id: string; summary: string; filesChanged: string[] }[];
  /** The text that a new conversation starts with, in place of the one made from the plan and the files. */
  firstMessage?: string;
  /** Replaces the built-in agent's system prompt. */
  system?: string;
  /** An interrupted conversation. `reply` answers `messages`: it is paid for, but its tools have not run. */
  resume?: { messages: Message[]; reply?: AgentReply; graph?: GraphPosition };
  /** What a resumed agent is told next, such as the answer to its request. */
  news?: string;
  /** It has `request_access` and `give_up`, and asks the supervisor before it ends. */
  mayAsk?: boolean;
  /** The project's file whose graph replaces the built-in agent. */
  agent?: string;
  tools?: ToolSettings;
  /** A library caller's tools and hooks, which run on the host. */
  hostTools?: (ToolSpec & { tags: string[]; readOnly: boolean })[];
  hostHooks?: SandboxHookName[];
  /** Someone else's program replaces the built-in agent. The call's body holds the files of its session. */
  outside?: OutsideTask;
}

/** Path patterns as in `owns`, and rules as in `network.allow`. */
export interface Access {
  paths: string[];
  hosts: string[];
}

export function namesOf(access: Access | undefined): string[] {
  return access ? [...access.paths, ...access.hosts] : [];
}

export interface AccessRequest extends Access {
  reason: string;
}

export const MAX_REQUESTED = 50;

/** What an agent is told of the project and the run. */
export interface Briefing {
  /** The project's own, from files such as AGENTS.md. */
  instructions: { path: string; text: string }[];
  outline: string;
  /** The other streams, with what they own. */
  streams: string[];
  checks: string[];
  /** The hosts and the services. */
  reach: string[];
}

export interface OutsideTask extends Omit<LaunchOptions, 'state' | 'sessionId' | 'toolsUrl'> {
  name: AgentName;
  /** The conversation to go on with. */
  session?: SessionListing;
  /** The same attempt was under way before. */
  isInterrupted: boolean;
}

export const MAX_SESSION_BYTES = 30 * 1024 * 1024;

/** An outside agent's conversation: its own name for it, and the files that hold it, each with its size. */
export interface SessionListing {
  id: string;
  files: [path: string, bytes: number][];
}

export interface AgentSession extends SessionListing {
  /** The files one after the other, in gzip and then base64. */
  content: string;
}

export interface ToolSettings {
  use?: string[];
  tags?: string[];
  modules?: string[];
  mcp?: Record<string, { command: string; tags?: string[] }>;
  generated?: Record<string, ToolIntent>;
}

/** What the model writes a tool from. */
export interface ToolIntent {
  intent: string;
  docsUrl?: string;
  inputs?: Record<string, string>;
  tags?: string[];
}

/** A runner asks for a generated tool's code, or with `failure` for a repair. */
export interface ToolQuestion {
  name: string;
  docs?: string;
  failure?: { input: string; error: string };
}

export type ToolAnswer = { code: string } | { needsDocs: true } | { refusal: string };

/** The length that a runner cuts each text of a question to. */
export const TOOL_TEXT_CHARS = 40_000;

/** Where a graph stood when it called the model. */
export interface GraphPosition {
  next: string;
  /** The graph's state without the messages. */
  values: Record<string, unknown>;
  /** The state's messages, or only their number if the model call's messages begin with them. */
  messages: number | Message[];
}

export interface AgentReply extends ModelReply {
  /** The conversation nears the end of the context window, and should go on from a summary. */
  isLong?: boolean;
}

export type AgentOutcome =
  | { finished: true; summary: string }
  | { finished: false; category: 'limit' | 'context' | 'artifact' | 'environment'; error: string };

/** What the runner reports as the agent works. */
export type AgentActivity =
  | { type: 'tool_started'; tool: string; detail: string }
  | { type: 'tool_finished'; tool: string; isError: boolean; durationMs: number }
  | { type: 'write_refused'; path: string }
  // These two come from an outside agent, whose conversation the broker does not keep.
  | { type: 'message'; message: Message }
  | { type: 'notice'; level: 'warning'; message: string };

/** The messages of a resumed conversation, which runner and broker both start from. */
export function historyOf(resume: AgentTask['resume']): Message[] {
  return [...(resume?.messages ?? []), ...(resume?.reply ? [resume.reply.message] : [])];
}

// An attempt's history is one list that only grows, also where it spans several conversations.
// These headings mark the boundaries in stored transcripts and checkpoints, so neither may change.
export const CONTINUATION_HEADING = '# The work so far';
export const SUMMARY_HEADING = '# Write a summary';

// These two are stored as well. A replay goes by the first, and the count of turns by the second.
export const QUESTION_HEADING = '# Is the plan done?';
export const FEEDBACK_HEADING = '# Feedback from the user';

/** Whether a new conversation begins with this message. */
export function isContinuation(message: Message): boolean {
  return message.role === 'user' && message.text.startsWith(`${CONTINUATION_HEADING}\n`);
}

export function isSummaryRequest(message: Message): boolean {
  return message.role === 'user' && message.text.startsWith(`${SUMMARY_HEADING}\n`);
}

/** The part of the history that the model sees. */
export function currentConversation(history: Message[]): Message[] {
  return history.slice(Math.max(0, history.findLastIndex(isContinuation)));
}
