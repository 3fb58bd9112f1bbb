import { currentConversation, isSummaryRequest, SUMMARY_HEADING } from '../../protocol/agent.js';
import type { AgentState } from '../../protocol/hooks.js';
import type { AssistantMessage, Message, ToolMessage } from '../../protocol/model.js';
import { CUT_OFF_NUDGE, hasToolCalls } from '../graph/tool-node.js';
import { type Assignment, failed, type Steering } from './steering.js';
import { finishWork } from './finish-work.js';
import { countRepeatedTurns, REPEAT_NUDGE } from './repeated-turns.js';
import { startOver } from './start-over.js';

const REPEATS_BEFORE_NUDGE = 2;
const REPEATS_BEFORE_STOP = 5;
const MAX_EMPTY_NUDGES = 2;

const EMPTY_NUDGE =
  'Your reply was empty. Go on with the plan or, if it is done, reply with a short summary.';
const SUMMARY_REQUEST =
  `${SUMMARY_HEADING}\nThis conversation is nearly full. You will go on in a new one that holds only the plan and ` +
  'your next reply. Call no tool. Say what is done, what you found out, what failed and why, and what is left, ' +
  'with exact paths and names.';

function endsConversation({ messages, lastReply }: AgentState): boolean {
  return (
    messages.at(-1)!.role === 'assistant' &&
    (lastReply!.stop === 'context_full' || isSummaryRequest(messages.at(-2)!))
  );
}

export function needsTools(state: AgentState): boolean {
  return hasToolCalls(state) && !endsConversation(state) && state.lastReply!.stop !== 'refusal';
}

/** After each turn: finishes, nudges, or starts a new conversation. It counts from the history, so a resumed one needs nothing else. */
export async function steer(state: AgentState, assignment: Assignment): Promise<Steering> {
  const { messages, lastReply } = state;
  const { stop, isLong } = lastReply!;
  const last = messages.at(-1) as AssistantMessage | ToolMessage;
  if (endsConversation(state))
    return startOver(messages.slice(0, -1), { message: last as AssistantMessage, stop }, assignment);
  const steering = last.role === 'tool' ? afterTools(state, last) : await afterReply(state, last, assignment);
  // A paused reply has to go back as the last message.
  if ('outcome' in steering || !isLong || stop === 'paused') return steering;
  return { messages: [...steering.messages, { role: 'user', text: SUMMARY_REQUEST }] };
}

async function afterReply(
  { messages, lastReply }: AgentState,
  { text }: AssistantMessage,
  assignment: Assignment,
): Promise<Steering> {
  const { stop, stopDetail } = lastReply!;
  if (stop === 'refusal')
    return failed(
      'environment',
      `The model refused the work${stopDetail ? ` (${stopDetail})` : ''}. Reword the plan, or choose another model.`,
    );
  if (stop === 'cut_off') return { messages: [{ role: 'user', text: CUT_OFF_NUDGE }] };
  if (stop === 'paused') return { messages: [] };
  return text.trim() ? finishWork(text, assignment) : afterSilence(messages);
}

function afterTools({ messages, lastReply }: AgentState, { results }: ToolMessage): Steering {
  const repeats = lastReply!.stop === 'cut_off' ? 0 : countRepeatedTurns(currentConversation(messages));
  if (repeats >= REPEATS_BEFORE_STOP) {
    return failed(
      'limit',
      `The agent is stuck: for ${repeats} turns it only repeated earlier calls (last: ${(messages.at(-2) as AssistantMessage).toolCalls[0]!.name}) ` +
        'and got the same results. Make the plan more specific, or check that it owns what it must change.',
    );
  }
  // The model has not seen these results yet, so this edits no history.
  if (repeats >= REPEATS_BEFORE_NUDGE) results.at(-1)!.output += REPEAT_NUDGE;
  return { messages: [] };
}

function afterSilence(messages: Message[]): Steering {
  const lastToolTurn = messages.findLastIndex(({ role }) => role === 'tool');
  const nudges = messages
    .slice(lastToolTurn + 1)
    .filter((message) => message.role === 'user' && message.text === EMPTY_NUDGE);
  if (nudges.length < MAX_EMPTY_NUDGES) return { messages: [{ role: 'user', text: EMPTY_NUDGE }] };
  // Work without a summary is still work: the gate and verify judge it.
  if (lastToolTurn !== -1) return { outcome: { finished: true, summary: '' } };
  return failed('environment', 'The model sent only empty replies. Try again, or choose another model.');
}
