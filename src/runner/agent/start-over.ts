import { CONTINUATION_HEADING, currentConversation, isContinuation } from '../../protocol/agent.js';
import type { Message, ModelReply } from '../../protocol/model.js';
import { capText } from '../tools/cap-text.js';
import { type Assignment, failed, type Steering } from './steering.js';
import { firstMessage } from './first-message.js';

const MAX_SUMMARY_CHARS = 16_000;
const MAX_DIGEST_CHARS = 8000;
const MAX_CHARS_PER_STEP = 300;

/** Opens a new conversation after `reply`, which is the summary of the old one or found no room in it. */
export async function startOver(
  earlier: Message[],
  reply: Pick<ModelReply, 'message' | 'stop'>,
  assignment: Assignment,
): Promise<Steering> {
  const old = currentConversation(earlier);
  const summary = reply.stop === 'end' || reply.stop === 'cut_off' ? reply.message.text.trim() : '';
  if (!summary && isContinuation(old[0]!) && !old.some(({ role }) => role === 'assistant')) {
    return failed(
      'context',
      "The model's context window is too small even for a new conversation. Shorten the plan, or choose another model.",
    );
  }
  // The files are left out: they may be what filled the window, and the model can read those that it needs.
  const task = await firstMessage(assignment.task, assignment.environment, { withFiles: false });
  const text = [
    CONTINUATION_HEADING,
    'An earlier conversation ran out of room. Its changes are in the workspace, and `git status` lists them.',
    capText(summary, MAX_SUMMARY_CHARS) || digest(old),
    task.text,
  ].join('\n\n');
  return { messages: [{ role: 'user', text }] };
}

/** Stands in for a summary that the model could not write. */
function digest(messages: Message[]): string {
  const steps = messages.flatMap((message) => {
    if (message.role === 'user') return isContinuation(message) ? [message.text] : [];
    const lines =
      message.role === 'tool'
        ? message.results.map(({ output, isError }) => `${isError ? 'Error' : 'Result'}: ${output}`)
        : [
            message.text,
            ...message.toolCalls.map(({ name, input }) => `Call: ${name} ${JSON.stringify(input)}`),
          ];
    return lines.filter(Boolean).map((line) => capText(line, MAX_CHARS_PER_STEP));
  });
  return capText(steps.join('\n'), MAX_DIGEST_CHARS) || 'Nothing has been done yet.';
}
