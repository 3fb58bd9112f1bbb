import type { AgentState } from '../../protocol/hooks.js';
import { CompiledGraph, type CompileOptions } from './compiled-graph.js';
import { END, type GraphNode, type GraphRoute, type NodeFunction } from './node.js';

/** Nodes that change a state, and edges that say which runs next. A node without an edge ends the graph. */
export class StateGraph<Custom extends object = object> {
  readonly #nodes = new Map<string, NodeFunction<AgentState & Custom>>();
  readonly #routes = new Map<string, GraphRoute<AgentState & Custom>>();
  readonly #mentioned = new Set<string>();
  #entry: string | undefined;

  /** `defaults` is the custom state at the start. It must be JSON, to be saved. */
  constructor(private readonly defaults: Custom = {} as Custom) {}

  /** The first node is the entry point, unless another is set. */
  addNode(name: string, node: GraphNode<AgentState & Custom>): this {
    if (name === END || this.#nodes.has(name))
      throw new TypeError(`The graph has a node named "${name}" already.`);
    this.#nodes.set(
      name,
      typeof node === 'function' ? node : (node.run.bind(node) as NodeFunction<AgentState & Custom>),
    );
    this.#entry ??= name;
    return this;
  }

  addEdge(from: string, to: string): this {
    return this.addConditionalEdges(from, () => to, { [to]: to });
  }

  /** `route` returns a node's name, or a key of `targets`. */
  addConditionalEdges(
    from: string,
    route: GraphRoute<AgentState & Custom>,
    targets?: Record<string, string>,
  ): this {
    if (this.#routes.has(from))
      throw new TypeError(`"${from}" has an edge already. Use one conditional edge to choose among several.`);
    for (const name of [from, ...Object.values(targets ?? {})]) this.#mentioned.add(name);
    this.#routes.set(from, async (state) => {
      const chosen = await route(state);
      return targets && Object.hasOwn(targets, chosen) ? targets[chosen]! : chosen;
    });
    return this;
  }

  setEntryPoint(name: string): this {
    this.#entry = name;
    return this;
  }

  compile(options: CompileOptions<AgentState & Custom> = {}): CompiledGraph<AgentState & Custom> {
    if (this.#entry === undefined) throw new TypeError('The graph has no node.');
    const named = [
      this.#entry,
      ...this.#mentioned,
      ...(options.interruptBefore ?? []),
      ...(options.interruptAfter ?? []),
    ];
    const unknown = named.find((name) => name !== END && !this.#nodes.has(name));
    if (unknown !== undefined)
      throw new TypeError(
        `The graph has no node "${unknown}". It has: ${[...this.#nodes.keys()].join(', ')}.`,
      );
    const initial = { ...this.defaults, messages: [] };
    return new CompiledGraph(
      { nodes: new Map(this.#nodes), routes: new Map(this.#routes), entry: this.#entry, initial },
      options,
    );
  }
}
