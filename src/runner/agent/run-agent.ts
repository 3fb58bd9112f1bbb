import type { AgentOutcome, AgentTask } from '../../protocol/agent.js';
import { messageOf } from '../../protocol/error-details.js';
import type { AgentState } from '../../protocol/hooks.js';
import { type CompiledGraph, GraphRecursionError, type InvokeOptions } from '../graph/compiled-graph.js';
import { failed } from './steering.js';
import { BrokerThread } from './broker-thread.js';
import { builtInGraph } from './built-in-graph.js';
import type { AgentEnvironment } from './environment.js';
import { type Equipment, equip } from './equip.js';
import { firstMessage } from './first-message.js';
import { supervisorHooks } from './from-supervisor.js';

export async function runAgent(task: AgentTask, environment: AgentEnvironment): Promise<AgentOutcome> {
  let equipment: Equipment;
  try {
    equipment = await equip(task, environment);
  } catch (error) {
    return failed('environment', `The stream's tools or agent cannot be loaded: ${messageOf(error)}`).outcome;
  }
  const thread = new BrokerThread(task.resume, environment);
  const input = thread.load() ? {} : { messages: [await firstMessage(task, environment)] };
  const sandbox = {
    environment,
    owns: task.owns,
    checkpointer: thread,
    hooks: supervisorHooks(task, environment),
  };
  const options = { threadId: task.streamId, model: thread.callModel, tools: equipment.tools, sandbox };
  if (equipment.graph) return runOwnGraph(equipment.graph, input, options);
  return (await builtInGraph({ task, environment }).invoke(input, options)).state.outcome!;
}

/** Its last reply with text is the summary. */
async function runOwnGraph(
  graph: CompiledGraph,
  input: Partial<AgentState>,
  options: InvokeOptions,
): Promise<AgentOutcome> {
  try {
    const { state, interruptedAt } = await graph.invoke(input, options);
    if (interruptedAt !== undefined) {
      return failed(
        'environment',
        `The agent's graph was interrupted before "${interruptedAt}", and nothing in a sandbox can resume it. Use the manifest's approval to ask a person.`,
      ).outcome;
    }
    const replies = state.messages.flatMap(
      (message) => (message.role === 'assistant' && message.text.trim()) || [],
    );
    return { finished: true, summary: replies.at(-1) ?? '' };
  } catch (error) {
    return failed(
      error instanceof GraphRecursionError ? 'limit' : 'environment',
      `The agent's graph failed: ${messageOf(error)}`,
    ).outcome;
  }
}
