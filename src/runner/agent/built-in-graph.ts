import type { AgentOutcome } from '../../protocol/agent.js';
import type { AgentState } from '../../protocol/hooks.js';
import { Agent } from '../graph/agent.js';
import type { CompiledGraph } from '../graph/compiled-graph.js';
import { END } from '../graph/node.js';
import { StateGraph } from '../graph/state-graph.js';
import { ToolNode } from '../graph/tool-node.js';
import type { Assignment } from './steering.js';
import { needsTools, steer } from './steer.js';

/** The agent loop. It has no recursion limit, because the broker counts its turns. */
export function builtInGraph(assignment: Assignment): CompiledGraph<AgentState & { outcome?: AgentOutcome }> {
  return new StateGraph<{ outcome?: AgentOutcome }>({})
    .addNode('agent', new Agent())
    .addNode('tools', new ToolNode())
    .addNode('steer', (state) => steer(state, assignment))
    .addConditionalEdges('agent', (state) => (needsTools(state) ? 'tools' : 'steer'))
    .addEdge('tools', 'steer')
    .addConditionalEdges('steer', ({ outcome }) => (outcome ? END : 'agent'))
    .compile({ recursionLimit: Infinity });
}
