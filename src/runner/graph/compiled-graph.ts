import {
  type AgentState,
  asError,
  type CallModel,
  type Hooks,
  withModelHooks,
} from '../../protocol/hooks.js';
import type { AgentEnvironment } from '../agent/environment.js';
import type { Tool } from '../tools/tool.js';
import { type Checkpointer, type GraphCheckpoint, MemoryCheckpointer } from './checkpointer.js';
import { applyUpdate, Command, END, type GraphRoute, type NodeContext, type NodeFunction } from './node.js';

const DEFAULT_RECURSION_LIMIT = 200;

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

interface Shape<State extends AgentState> {
  nodes: Map<string, NodeFunction<State>>;
  routes: Map<string, GraphRoute<State>>;
  entry: string;
  initial: State;
}

export class CompiledGraph<State extends AgentState = AgentState> {
  readonly #memory = new MemoryCheckpointer();

  /** @internal */
  constructor(
    private readonly shape: Shape<State>,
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
    let node = isResumed ? saved.next || this.shape.entry : this.shape.entry;
    let state = applyUpdate({ ...structuredClone(this.shape.initial), ...saved?.state }, input);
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
    const { nodes, routes } = this.shape;
    const run = nodes.get(name);
    if (!run)
      throw new TypeError(`The graph has no node "${name}". It has: ${[...nodes.keys()].join(', ')}.`);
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
