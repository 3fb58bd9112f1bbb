// What must be known of someone else's agent program to install it, run it headless and follow its work.
import type { Effort, ModelApi } from '../model.js';

export interface OutsideAgent {
  title: string;
  /** The version that our tests run. */
  version: string;
  /** The APIs that it can speak. */
  apis: ModelApi[];
  /** Its maker's provider, and what the names of its models and their clouds look like. Absent if it takes any. */
  maker?: { provider: string; models: RegExp };
  /** The npm package that holds the whole program, and the program's path in it. */
  release(version: string, platform: Platform): { name: string; version: string; program: string };
  /** The prompt goes to stdin. */
  launch(options: LaunchOptions): Launch;
  /** Path patterns, in its state folder, of the files that it needs to go on with a conversation. */
  sessionFiles: string[];
  /** What one line of its output says. */
  read(line: Json): AgentEvent[];
}

interface Platform {
  arch: string;
  isMusl: boolean;
}

export interface LaunchOptions {
  /** A folder of its own, outside the workspace. */
  state: string;
  api: ModelApi;
  /** The gateway's address for that API, without a version in its path. */
  url: string;
  /** A placeholder. */
  key: string;
  model: string;
  effort?: Effort;
  /** How long a model may be silent. Absent where the program's own limit will do. */
  silenceMs?: number;
  /** The conversation to go on with. */
  sessionId?: string;
  /** An MCP server with our own tools. */
  toolsUrl?: string;
}

/** That server's name, which each agent puts before the names of its tools. */
export const TOOL_SERVER = 'orchex';

interface Launch {
  args: string[];
  env: Record<string, string>;
  /** Written to its state folder. */
  files?: Record<string, string>;
}

export type AgentEvent =
  | { type: 'session'; id: string }
  /** `writes` are the files that a file tool is to change. */
  | { type: 'call'; id: string; tool: string; input: Json; writes?: string[] }
  | { type: 'result'; id: string; output: string; isError: boolean }
  /** A whole message, or with `isPiece` the next part of one. */
  | { type: 'text'; text: string; isPiece?: boolean }
  /** Why it gave up, if it then ends with a failure. */
  | { type: 'error'; message: string };

export type Json = Record<string, unknown>;

// Another version may print anything, so no field is taken for granted.
export const jsonOf = (value: unknown): Json => (typeof value === 'object' && value ? (value as Json) : {});
export const listOf = (value: unknown): Json[] => (Array.isArray(value) ? value.map(jsonOf) : []);
export const textOf = (value: unknown): string => (typeof value === 'string' ? value : '');

/** The files that a patch in OpenAI's format names. */
export function patchedFiles(patch: unknown): string[] {
  return textOf(patch).match(/(?<=^\*\*\* (?:Add|Update|Delete) File: ).+/gm) ?? [];
}
