import type { AgentState } from '../../protocol/hooks.js';
import type { ToolCall } from '../../protocol/model.js';
import { runToolCalls } from '../tools/run-tool-calls.js';
import { selectTools } from '../tools/select-tools.js';
import type { Tool } from '../tools/tool.js';
import type { NodeContext } from './node.js';

export const CUT_OFF_NUDGE =
  'Your reply was cut off at the output limit, and nothing in it was carried out. ' +
  'Work in smaller steps: write a long file in parts, and keep the summary short.';

function pendingCalls({ messages }: AgentState): ToolCall[] {
  const last = messages.at(-1);
  return last?.role === 'assistant' ? last.toolCalls : [];
}

/** Whether the last message is a reply that asks for tools. */
export function hasToolCalls(state: AgentState): boolean {
  return pendingCalls(state).length > 0;
}

export interface ToolNodeOptions {
  /** Default: the stream's. */
  tools?: readonly Tool[];
  /** Keeps only the tools that have one of these tags, or no tag at all. */
  tags?: readonly string[];
}

/** The node that answers the last reply's tool calls. */
export class ToolNode {
  constructor(private readonly options: ToolNodeOptions = {}) {}

  async run(state: AgentState, context: NodeContext): Promise<Partial<AgentState>> {
    // Not in the signature, which is published without the internal members.
    const { threadId, hooks, environment, owns, tools: streamTools } = context;
    const { tools = streamTools, tags } = this.options;
    const calls = pendingCalls(state);
    if (calls.length === 0) return {};
    // A cut-off call can look whole, with a field missing or short, so none runs.
    const results = ['cut_off', 'context_full'].includes(state.lastReply?.stop ?? '')
      ? calls.map(({ id }) => ({ callId: id, output: CUT_OFF_NUDGE, isError: true }))
      : await runToolCalls(calls, selectTools(tools, { tags }), {
          threadId,
          hooks,
          state,
          environment,
          owns,
        });
    return { messages: [{ role: 'tool', results }] };
  }
}
