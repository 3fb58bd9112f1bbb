import type { AgentState, CallModel, Hooks } from '../../protocol/hooks.js';
import type { AgentEnvironment } from '../agent/environment.js';
import type { Tool } from '../tools/tool.js';

export const END = '__end__';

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

export function applyUpdate<State extends AgentState>(state: State, update: Partial<State> | void): State {
  return update ? { ...state, ...update, messages: [...state.messages, ...(update.messages ?? [])] } : state;
}
