import type { AgentActivity, AgentOutcome, AgentTask, GraphPosition } from '../../protocol/agent.js';
import type { SupervisorCalls } from '../../protocol/call-table.js';
import type { CommandOptions, CommandResult } from '../../protocol/command.js';
import type { Message, ModelReply, ModelRequest } from '../../protocol/model.js';
import type { Ownership } from '../../protocol/ownership.js';

/** The sandbox, as the agent loop and its tools see it. */
export interface AgentEnvironment {
  /** The workspace. */
  root: string;
  shell(command: string, options?: CommandOptions): Promise<CommandResult>;
  /** @internal What commands get. */
  env?: NodeJS.ProcessEnv;
  /** @internal */
  ownership: Ownership;
  /** @internal */
  isIgnored(path: string, isFolder: boolean): boolean;
  /** @internal Takes the whole history. A rejection ends the loop with that error. */
  callModel(request: ModelRequest, position?: GraphPosition): Promise<ModelReply>;
  /** @internal The syntax errors that a change added, one on each line. Empty where there are none. */
  newSyntaxErrors?(path: string, before: Buffer, after: Buffer): Promise<string>;
  /** @internal */
  askSupervisor?<Method extends keyof SupervisorCalls>(
    method: Method,
    params: SupervisorCalls[Method]['params'],
  ): Promise<SupervisorCalls[Method]['result']>;
  /** @internal */
  report(activity: AgentActivity): void;
}

/** How the built-in agent goes on: with these messages added, or not at all. */
export type Steering = { messages: Message[] } | { outcome: AgentOutcome };

export interface AgentContext {
  task: AgentTask;
  environment: AgentEnvironment;
}

export function failed(
  category: Extract<AgentOutcome, { finished: false }>['category'],
  error: string,
): { outcome: AgentOutcome } {
  return { outcome: { finished: false, category, error } };
}
