// The graph that an agent is made of: `StateGraph` builds one, and `CompiledGraph` runs it.
import { asError } from '../../protocol/error-details.js';
import { type AgentState, type CallModel, type Hooks, withModelHooks } from '../../protocol/hooks.js';
import type { AgentEnvironment } from '../agent/environment.js';
import type { Tool } from '../tools/tool.js';

export const END = '__end__';
const DEFAULT_RECURSION_LIMIT = 200;

export interface NodeContext<State extends AgentState = AgentState> {
  threadId: string;
  /** Calls the model, through the hooks. */
  model: CallModel;
  /** The stream's tools. */
  tools: readonly Tool[];
  /** @internal */
  hooks: readonly Hooks<State>[];
  /** @internal */
  environment?: AgentEnvironment;
  /** @internal */
  owns: readonly string[];
}

/** Changes the state and chooses the next node, in place of the node's edge. */
export class Command<State extends AgentState = AgentState> {
  readonly update: Partial<State> | undefined;
  readonly goto: string | undefined;

  constructor({ update, goto }: { update?: Partial<State>; goto?: string }) {
    this.update = update;
    this.goto = goto;
  }
}

/** An update's `messages` are appended. Its other fields replace the state's. */
export type NodeResult<State extends AgentState = AgentState> = Partial<State> | Command<State> | void;

export type NodeFunction<State extends AgentState = AgentState> = (
  state: State,
  context: NodeContext<State>,
) => NodeResult<State> | Promise<NodeResult<State>>;

export type GraphNode<State extends AgentState = AgentState> =
  NodeFunction<State> | { run(state: AgentState, context: NodeContext): Promise<Partial<AgentState>> };

/** Chooses the node that runs next. */
export type GraphRoute<State = AgentState> = (state: State) => string | Promise<string>;

export interface GraphCheckpoint<State extends AgentState = AgentState> {
  state: State;
  /** The node that runs next, or `END`. */
  next: string;
}

/** Keeps where each thread has got to. A graph saves before every node, and at its end. */
export interface Checkpointer {
  load(threadId: string): GraphCheckpoint | undefined | Promise<GraphCheckpoint | undefined>;
  save(threadId: string, checkpoint: GraphCheckpoint): void | Promise<void>;
}

export interface CompileOptions<State extends AgentState = AgentState> {
  /** Default: one in memory. */
  checkpointer?: Checkpointer;
  hooks?: Hooks<State>;
  interruptBefore?: string[];
  interruptAfter?: string[];
  /** The most nodes that one call may run. Default: 200. */
  recursionLimit?: number;
}

export interface InvokeOptions {
  /** A thread that has ended goes on with its history. One that was interrupted resumes. */
  threadId?: string;
  model?: CallModel;
  tools?: readonly Tool[];
  recursionLimit?: number;
  /** Stops the graph before its next node. */
  signal?: AbortSignal;
  /** @internal What a stream brings to whichever graph it runs. */
  sandbox?: {
    environment: AgentEnvironment;
    owns: readonly string[];
    checkpointer: Checkpointer;
    hooks: Hooks;
  };
}

export interface GraphStep<State = AgentState> {
  node: string;
  state: State;
}

export interface GraphResult<State = AgentState> {
  state: State;
  /** The node that runs next when the thread is invoked again. */
  interruptedAt?: string;
}

export class GraphRecursionError extends Error {
  override readonly name = 'GraphRecursionError';
}

interface GraphDefinition<State extends AgentState> {
  nodes: Map<string, NodeFunction<State>>;
  routes: Map<string, GraphRoute<State>>;
  entry: string;
  initial: State;
}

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
    if (unknown !== undefined) throw unknownNode(unknown, this.#nodes);
    const initial = { ...this.defaults, messages: [] };
    return new CompiledGraph(
      { nodes: new Map(this.#nodes), routes: new Map(this.#routes), entry: this.#entry, initial },
      options,
    );
  }
}

export class CompiledGraph<State extends AgentState = AgentState> {
  readonly #memory = new MemoryCheckpointer();

  /** @internal */
  constructor(
    private readonly definition: GraphDefinition<State>,
    private readonly options: CompileOptions<State>,
  ) {}

  async invoke(input: Partial<State> = {}, options: InvokeOptions = {}): Promise<GraphResult<State>> {
    const steps = this.stream(input, options);
    for (;;) {
      const step = await steps.next();
      if (step.done) return step.value;
    }
  }

  /** Yields the state after each node. */
  async *stream(
    input: Partial<State> = {},
    options: InvokeOptions = {},
  ): AsyncGenerator<GraphStep<State>, GraphResult<State>> {
    const {
      threadId = '',
      sandbox,
      recursionLimit = this.options.recursionLimit ?? DEFAULT_RECURSION_LIMIT,
    } = options;
    const { interruptBefore = [], interruptAfter = [] } = this.options;
    const checkpointer =
      threadId === ''
        ? new MemoryCheckpointer()
        : (sandbox?.checkpointer ?? this.options.checkpointer ?? this.#memory);
    const context = this.#contextFor(threadId, options);
    const { hooks } = context;

    const saved = (await checkpointer.load(threadId)) as GraphCheckpoint<State> | undefined;
    const isResumed = saved !== undefined && saved.next !== END;
    let node = isResumed ? saved.next || this.definition.entry : this.definition.entry;
    let state = applyUpdate({ ...structuredClone(this.definition.initial), ...saved?.state }, input);
    try {
      for (const set of hooks)
        state = applyUpdate(
          state,
          await (isResumed
            ? set.onResume?.(state, { threadId, node })
            : set.onGraphStart?.(state, { threadId })),
        );
      for (let step = 0, previous = ''; ; step++) {
        await checkpointer.save(threadId, { state, next: node });
        for (const set of hooks) await set.onCheckpoint?.(state, { threadId, node });
        if (node === END) {
          for (const set of hooks) await set.onGraphEnd?.(state, { threadId, step });
          return { state };
        }
        if (
          interruptAfter.includes(previous) ||
          (interruptBefore.includes(node) && !(isResumed && step === 0))
        ) {
          for (const set of hooks) await set.onInterrupt?.(state, { threadId, node });
          return { state, interruptedAt: node };
        }
        options.signal?.throwIfAborted();
        if (step >= recursionLimit)
          throw new GraphRecursionError(
            `The graph ran ${recursionLimit} nodes without ending. Check its edges, or raise recursionLimit.`,
          );

        previous = node;
        ({ state, next: node } = await this.#runNode(node, state, context));
        for (const set of hooks) await set.onStateUpdate?.(state, { threadId, node: previous, step });
        yield { node: previous, state };
      }
    } catch (error) {
      for (const set of hooks) await set.onGraphError?.(asError(error), { threadId, node });
      throw error;
    }
  }

  async #runNode(name: string, before: State, context: NodeContext<State>): Promise<GraphCheckpoint<State>> {
    const { nodes, routes } = this.definition;
    const run = nodes.get(name);
    if (!run) throw unknownNode(name, nodes);
    const result = await run(before, context);
    const { update, goto } = result instanceof Command ? result : { update: result, goto: undefined };
    const state = applyUpdate(before, update);
    return { state, next: goto ?? (await routes.get(name)?.(state)) ?? END };
  }

  #contextFor(threadId: string, { model, tools = [], sandbox }: InvokeOptions): NodeContext<State> {
    const hooks = [sandbox?.hooks as Hooks<State> | undefined, this.options.hooks].filter(
      (set) => set !== undefined,
    );
    const noModel = (): Promise<never> =>
      Promise.reject(
        new TypeError(
          'This graph calls a model. Run it as a stream\'s "agent", or pass "model" to invoke().',
        ),
      );
    return {
      threadId,
      tools,
      hooks,
      model: withModelHooks(model ?? noModel, hooks, { threadId }),
      environment: sandbox?.environment,
      owns: sandbox?.owns ?? [],
    };
  }
}

export class MemoryCheckpointer implements Checkpointer {
  readonly #threads = new Map<string, GraphCheckpoint>();

  load(threadId: string): GraphCheckpoint | undefined {
    return this.#threads.get(threadId);
  }

  save(threadId: string, checkpoint: GraphCheckpoint): void {
    this.#threads.set(threadId, checkpoint);
  }
}

function applyUpdate<State extends AgentState>(state: State, update: Partial<State> | void): State {
  return update ? { ...state, ...update, messages: [...state.messages, ...(update.messages ?? [])] } : state;
}

function unknownNode(name: string, nodes: Map<string, unknown>): TypeError {
  return new TypeError(`The graph has no node "${name}". It has: ${[...nodes.keys()].join(', ')}.`);
}
