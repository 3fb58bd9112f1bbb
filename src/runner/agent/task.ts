import * as z from 'zod/mini';
import type { AgentOutcome, AgentTask, GraphPosition } from '../../protocol/agent.js';
import type { SupervisorCalls } from '../../protocol/call-table.js';
import { MAX_TOOLS } from '../../protocol/calls.js';
import { messageOf } from '../../protocol/error-details.js';
import type { AgentState, CallModel, Hooks, SandboxHookName } from '../../protocol/hooks.js';
import type { Message } from '../../protocol/model.js';
import {
  type Checkpointer,
  type CompiledGraph,
  type GraphCheckpoint,
  GraphRecursionError,
  type InvokeOptions,
} from '../graph/state-graph.js';
import { mcpTools } from '../project/mcp-tools.js';
import { bashTool } from '../tools/bash.js';
import { codeSearchTool } from '../tools/code-search.js';
import { deleteFileTool } from '../tools/delete-file.js';
import { editFileTool } from '../tools/edit-file.js';
import { ExplainedError } from '../tools/execution.js';
import { listFilesTool } from '../tools/list-files.js';
import { readFileTool } from '../tools/read-file.js';
import { selectTools, type Tool, tool } from '../tools/tool.js';
import { writeFileTool } from '../tools/write-file.js';
import { builtInGraph } from './built-in-graph.js';
import { type AgentEnvironment, failed } from './environment.js';
import { firstMessage } from './first-message.js';

export async function runAgentTask(task: AgentTask, environment: AgentEnvironment): Promise<AgentOutcome> {
  let equipment: ToolsAndGraph;
  try {
    equipment = await loadToolsAndGraph(task, environment);
  } catch (error) {
    return failed('environment', `The stream's tools or agent cannot be loaded: ${messageOf(error)}`).outcome;
  }
  const thread = new BrokerCheckpointer(task.resume, environment);
  const input: Partial<AgentState> = thread.load()
    ? {}
    : {
        messages: [{ role: 'user', text: task.firstMessage ?? (await firstMessage(task, environment)).text }],
      };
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

export const BUILT_IN_TOOLS: readonly Tool[] = [
  readFileTool,
  listFilesTool,
  codeSearchTool,
  writeFileTool,
  editFileTool,
  deleteFileTool,
  bashTool,
];

interface ToolsAndGraph {
  tools: readonly Tool[];
  /** The project's own, in place of the built-in agent. */
  graph?: CompiledGraph;
}

/** Gathers a stream's tools from every source, and keeps those that it chose. */
async function loadToolsAndGraph(task: AgentTask, environment: AgentEnvironment): Promise<ToolsAndGraph> {
  const { agent, tools: settings = {} } = task;
  const { modules = [] } = settings;
  const project =
    modules.length > 0 || agent !== undefined
      ? (await import('../project/project-modules.js')).projectModules(environment.root)
      : undefined;
  const tools = [...BUILT_IN_TOOLS, ...supervisorTools(task, environment)];
  tools.push(...(await mcpTools(settings.mcp ?? {}, environment)));
  for (const [name, intent] of Object.entries(settings.generated ?? {}))
    tools.push((await import('../tools/generated-tool.js')).generatedTool(name, intent, environment));
  for (const path of modules) tools.push(...(await project!.loadTools(path)));
  const chosen = selectTools(tools, settings);
  const graph = agent === undefined ? undefined : await project!.loadGraph(agent);
  // A graph of the project's own may offer the model only some of them.
  if (!graph && chosen.length > MAX_TOOLS)
    throw new Error(
      `There are ${chosen.length} tools, over the limit of ${MAX_TOOLS}. Choose among them with tools.use or tools.tags.`,
    );
  return { tools: chosen, graph };
}

/** Stand-ins for the tools and hooks that a library caller gave, which run on the host. */

function supervisorTools({ hostTools = [] }: AgentTask, environment: AgentEnvironment): Tool[] {
  return hostTools.map((spec) =>
    tool({
      ...spec,
      input: z.unknown(),
      async run(input, { callId, state }) {
        const { output, isError } = (await environment.askSupervisor!('tool', {
          call: { id: callId, name: spec.name, input },
          state,
        }))!;
        if (isError) throw new ExplainedError(output);
        return output;
      },
    }),
  );
}

function supervisorHooks({ hostHooks = [] }: AgentTask, environment: AgentEnvironment): Hooks {
  const forward =
    (name: SandboxHookName) =>
    (subject: unknown, context: object): Promise<unknown> =>
      environment.askSupervisor!('hook', {
        name,
        subject: subject instanceof Error ? subject.message : subject,
        context,
      } as SupervisorCalls['hook']['params']);
  return Object.fromEntries(hostHooks.map((name) => [name, forward(name)]));
}

/**
 * A stream's checkpointer. The latest checkpoint travels with the next model call, where the supervisor saves it
 * with the owned files and then the reply. A resumed graph runs that node again, and is handed that reply.
 */
class BrokerCheckpointer implements Checkpointer {
  #latest: GraphCheckpoint | undefined;
  #unanswered: AgentTask['resume'];
  #calls: Promise<unknown> = Promise.resolve();

  constructor(
    resume: AgentTask['resume'],
    private readonly environment: AgentEnvironment,
  ) {
    if (!resume?.messages.length) return;
    const { next = '', values = {}, messages = resume.messages.length } = resume.graph ?? {};
    this.#latest = {
      next,
      state: {
        ...values,
        messages: typeof messages === 'number' ? resume.messages.slice(0, messages) : messages,
      },
    };
    this.#unanswered = resume;
  }

  load(): GraphCheckpoint | undefined {
    return this.#latest;
  }

  save(_threadId: string, checkpoint: GraphCheckpoint): void {
    this.#latest = checkpoint;
  }

  /** The broker takes one call at a time. */
  readonly callModel: CallModel = (request) => {
    const paid =
      this.#unanswered?.reply &&
      JSON.stringify(this.#unanswered.messages) === JSON.stringify(request.messages)
        ? this.#unanswered.reply
        : undefined;
    this.#unanswered = undefined;
    const position = this.#positionFor(request.messages);
    const reply = this.#calls.then(() => paid ?? this.environment.callModel(request, position));
    this.#calls = reply.catch(() => {});
    return reply;
  };

  #positionFor(sent: Message[]): GraphPosition {
    const {
      next,
      state: { messages, ...values },
    } = this.#latest!;
    return {
      next,
      values,
      messages: messages.every((message, index) => message === sent[index]) ? messages.length : messages,
    };
  }
}
