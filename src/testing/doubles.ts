// Test doubles for a project's own agents and tools: a model, an agent node and tools that need no provider.
import * as z from 'zod';
import { type AgentState, type CallModel, withModelHooks } from '../protocol/hooks.js';
import type { ModelReply, ModelRequest, StopReason } from '../protocol/model.js';
import { Agent, type AgentOptions } from '../runner/graph/nodes.js';
import type { NodeContext } from '../runner/graph/state-graph.js';
import { type Tool, tool } from '../runner/tools/tool.js';

/** A string is a reply of just that text. */
export type ScriptedReply =
  string | { text?: string; tools?: { name: string; input?: unknown }[]; stop?: StopReason } | ModelReply;

export type ScriptedModel = CallModel & { readonly requests: ModelRequest[] };

/** A model that answers from a list, and throws when the list runs out; or from a function. */
export function scriptedModel(
  script:
    | readonly ScriptedReply[]
    | ((request: ModelRequest, index: number) => ScriptedReply | Promise<ScriptedReply>),
): ScriptedModel {
  const requests: ModelRequest[] = [];
  const answer: CallModel = async (request) => {
    const index = requests.push(structuredClone(request)) - 1;
    const scripted = typeof script === 'function' ? await script(request, index) : script[index];
    if (scripted === undefined)
      throw new Error(`The model was called ${index + 1} times, and its script has no reply for that.`);
    if (typeof scripted !== 'string' && 'message' in scripted) return scripted;
    const {
      text = '',
      tools = [],
      stop = tools.length > 0 ? 'tool_use' : 'end',
    } = typeof scripted === 'string' ? { text: scripted } : scripted;
    const toolCalls = tools.map(({ name, input = {} }, position) => ({
      id: `call_${index}_${position}`,
      name,
      input,
    }));
    return {
      message: { role: 'assistant', text, toolCalls },
      stop,
      usage: { input: 0, output: 0, cacheRead: 0, cacheWrite: 0 },
    };
  };
  return Object.assign(answer, { requests });
}

/** Takes an `Agent`'s place in a graph, and answers from a script. */
export class TestAgent extends Agent {
  readonly #model: ScriptedModel;

  constructor(replies: readonly ScriptedReply[], options?: AgentOptions) {
    super(options);
    this.#model = scriptedModel(replies);
  }

  /** What it was asked, in order. */
  get requests(): readonly ModelRequest[] {
    return this.#model.requests;
  }

  override run(state: AgentState, context: NodeContext): Promise<Partial<AgentState>> {
    return super.run(state, {
      ...context,
      model: withModelHooks(this.#model, context.hooks, { threadId: context.threadId }),
    });
  }
}

/** Tools that remember how they were called. */
export class MockToolRegistry {
  readonly tools: Tool[] = [];
  readonly calls: { name: string; input: unknown }[] = [];

  /** Watches a real tool, or makes one that takes any object and returns `result`, or what that function returns. */
  register(real: Tool): this;
  register(name: string, result?: unknown): this;
  register(subject: Tool | string, result: unknown = ''): this {
    const watched: Tool =
      typeof subject === 'string'
        ? tool({
            name: subject,
            description: subject,
            input: z.looseObject({}),
            run: (input) => (typeof result === 'function' ? result(input) : result),
          })
        : subject;
    this.tools.push({
      ...watched,
      run: (input, context) => {
        this.calls.push({ name: watched.name, input });
        return watched.run(input, context);
      },
    });
    return this;
  }

  /** The inputs that one tool was called with, in order. */
  inputsOf(name: string): unknown[] {
    return this.calls.filter((call) => call.name === name).map(({ input }) => input);
  }
}
