import { register } from 'node:module';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { CONTAINER } from '../../protocol/container-layout.js';
import { messageOf } from '../../protocol/error-details.js';
import * as api from '../agent-api.js';
import { CompiledGraph } from '../graph/state-graph.js';
import { isTool, type Tool } from '../tools/tool.js';

interface ProjectModules {
  /** Every tool that the module exports, alone or in a list. */
  loadTools(path: string): Promise<Tool[]>;
  loadGraph(path: string): Promise<CompiledGraph>;
}

/** Lets the runner import the project's code. Call it once. */
export function projectModules(root: string): ProjectModules {
  // The project's code must get the runner's own classes for `instanceof` to work, and need not install our package.
  Object.assign(globalThis, { orchexSandboxApi: api });
  const apiSource = `export const { ${Object.keys(api).join(', ')} } = globalThis.orchexSandboxApi;`;
  register(pathToFileURL(`${CONTAINER.extras}/module-hooks.mjs`), { data: { apiSource } });
  process.chdir(root);

  const load = (path: string): Promise<Record<string, unknown>> =>
    import(pathToFileURL(resolve(root, path)).href).catch((error: unknown) =>
      Promise.reject(new Error(`${path}: ${messageOf(error)}`)),
    );
  return {
    async loadTools(path) {
      const exported = Object.values(await load(path)).flat();
      const tools = [...new Set(exported.filter(isTool))];
      if (tools.length === 0) throw new Error(`${path} exports no tool. Export what tool({ … }) returns.`);
      return tools;
    },
    async loadGraph(path) {
      const { default: graph } = await load(path);
      if (graph instanceof api.StateGraph) return graph.compile();
      if (graph instanceof CompiledGraph) return graph;
      throw new Error(`The default export of ${path} is not a StateGraph.`);
    },
  };
}
