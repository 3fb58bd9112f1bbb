import { claudeCode } from './claude-code.js';
import { codex } from './codex.js';
import { gemini } from './gemini.js';
import { opencode } from './opencode.js';

/** By their names in a manifest. */
export const OUTSIDE_AGENTS = { 'claude-code': claudeCode, codex, gemini, opencode };

export type AgentName = keyof typeof OUTSIDE_AGENTS;
export const AGENT_NAMES = Object.keys(OUTSIDE_AGENTS) as AgentName[];

/** One exact release, so that a cached layer and a policy mean the same program. */
export const AGENT_VERSION = /^\d{1,9}\.\d{1,9}\.\d{1,9}(-[\w.-]{1,60})?$/;

export interface AgentProgram {
  name: AgentName;
  version: string;
}
