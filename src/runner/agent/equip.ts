import type { AgentTask } from '../../protocol/agent.js';
import { MAX_TOOLS } from '../../protocol/runner-calls.js';
import type { CompiledGraph } from '../graph/compiled-graph.js';
import { mcpTools } from '../project/mcp-tools.js';
import { BUILT_IN_TOOLS } from '../tools/built-in-tools.js';
import { selectTools } from '../tools/select-tools.js';
import type { Tool } from '../tools/tool.js';
import type { AgentEnvironment } from './environment.js';
import { supervisorTools } from './from-supervisor.js';

export interface Equipment {
  tools: readonly Tool[];
  /** The project's own, in place of the built-in agent. */
  graph?: CompiledGraph;
}

/** Gathers a stream's tools from every source, and keeps those that it chose. */
export async function equip(task: AgentTask, environment: AgentEnvironment): Promise<Equipment> {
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
