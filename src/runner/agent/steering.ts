import type { AgentOutcome, AgentTask } from '../../protocol/agent.js';
import type { Message } from '../../protocol/model.js';
import type { AgentEnvironment } from './environment.js';

/** How the built-in agent goes on: with these messages added, or not at all. */
export type Steering = { messages: Message[] } | { outcome: AgentOutcome };

export interface Assignment {
  task: AgentTask;
  environment: AgentEnvironment;
}

export function failed(
  category: Extract<AgentOutcome, { finished: false }>['category'],
  error: string,
): { outcome: AgentOutcome } {
  return { outcome: { finished: false, category, error } };
}
