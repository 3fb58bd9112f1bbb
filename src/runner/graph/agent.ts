import type { AgentReply } from '../../protocol/agent.js';
import type { AgentState } from '../../protocol/hooks.js';
import { SYSTEM_PROMPT } from '../agent/system-prompt.js';
import { selectTools } from '../tools/select-tools.js';
import { toolSpec } from '../tools/tool-spec.js';
import type { NodeContext } from './node.js';
import type { ToolNodeOptions } from './tool-node.js';

export interface AgentOptions extends ToolNodeOptions {
  /** Default: the built-in agent's. */
  system?: string;
}

/** The node that asks the model, and appends its reply. */
export class Agent {
  constructor(private readonly options: AgentOptions = {}) {}

  async run({ messages }: AgentState, context: NodeContext): Promise<Partial<AgentState>> {
    const { system = SYSTEM_PROMPT, tools = context.tools, tags } = this.options;
    const { message, stop, stopDetail, isLong }: AgentReply = await context.model({
      system,
      tools: selectTools(tools, { tags }).map(toolSpec),
      messages,
    });
    return { messages: [message], lastReply: { stop, stopDetail, isLong } };
  }
}
