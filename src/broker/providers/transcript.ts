import { constants } from 'node:buffer';
import * as z from 'zod';
import { StreamError } from '../../core/errors.js';
import { type InputError, readInput } from '../../core/input-file.js';
import { decodeText, filledLines, printableLine } from '../../core/text.js';
import { isContinuation, isSummaryRequest, QUESTION_HEADING } from '../../protocol/agent.js';
import { jsonExcess } from '../../protocol/json-structure.js';
import { stopReasonSchema } from '../../protocol/model-schema.js';
import type { ModelReply } from '../../protocol/model.js';

export interface Transcript {
  /** A replayed reply costs nothing, so its usage is zero. */
  replies: ModelReply[];
  /** The positions of the replies after which a summary was requested. A live run decides that from the usage. */
  summarisedAfter: Set<number>;
  /** The positions of the replies after which the agent was asked whether it was done. */
  questionedAfter: Set<number>;
}

/** Far more than a model can write in one reply. */
const MAX_LINE_VALUES = 200_000;

const versionSchema = z.object({ formatVersion: z.number().gt(1) });
const lineSchema = z.looseObject({ type: z.string() });
const userMessageSchema = z.object({ role: z.literal('user'), text: z.string() });

// Strict, because nearly everything is optional: a misspelt key would pass for an empty reply.
const replyLineSchema = z.object({
  reply: z.strictObject({
    message: z.strictObject({
      role: z.literal('assistant').optional(),
      text: z.string().default(''),
      toolCalls: z
        .array(
          z.strictObject({
            id: z.string().min(1).optional(),
            name: z.string().min(1),
            input: z.unknown().default({}),
          }),
        )
        .default([]),
      native: z.object({ provider: z.string(), content: z.unknown() }).optional(),
    }),
    stop: stopReasonSchema.optional(),
    stopDetail: z.string().optional(),
    usage: z.unknown().optional(),
  }),
});

/** Reads a recorded or scripted transcript. */
export async function readTranscript(path: string): Promise<Transcript> {
  const limit = { maxBytes: constants.MAX_STRING_LENGTH, remedy: 'Run without --replay.' };
  const bytes = await readInput(path, limit).catch(({ fault, reason, remedy }: InputError) => {
    throw cannotReplay(
      path,
      reason,
      fault === 'missing' ? 'Add the transcript, or run without --replay.' : remedy,
    );
  });

  const transcript: Transcript = { replies: [], summarisedAfter: new Set(), questionedAfter: new Set() };
  for (const { number, line: text } of filledLines(decodeText(bytes, path))) {
    try {
      const excess = jsonExcess(text, MAX_LINE_VALUES);
      if (excess) throw new Error(`this line ${excess}`);
      const line: unknown = JSON.parse(text);
      if (versionSchema.safeParse(line).success)
        throw cannotReplay(path, 'a newer orchex-sandbox wrote it', 'Upgrade to replay it.');
      addLine(transcript, lineSchema.parse(line));
    } catch (error) {
      if (error instanceof StreamError) throw error;
      const example = 'A reply is one line such as {"type":"reply","reply":{"message":{"text":"Done."}}}.';
      throw cannotReplay(`${path}:${number}`, describeParseError(error), example);
    }
  }
  return transcript;
}

function cannotReplay(place: string, cause: string, remedy: string): StreamError {
  return new StreamError('environment', `Cannot replay ${place}: ${printableLine(cause)}. ${remedy}`);
}

function addLine(
  { replies, summarisedAfter, questionedAfter }: Transcript,
  line: z.infer<typeof lineSchema>,
): void {
  if (line.type === 'reply') replies.push(withDefaults(replyLineSchema.parse(line), replies.length + 1));
  const { data: message } = userMessageSchema.safeParse(line.message);
  const position = replies.length - 1;
  const last = replies[position];
  if (!message || !last) return;
  if (message.text.startsWith(QUESTION_HEADING)) questionedAfter.add(position);
  else if (isSummaryRequest(message)) summarisedAfter.add(position);
  // Without a summary before it, a continuation means that the last reply found the context full.
  else if (isContinuation(message) && !summarisedAfter.has(position - 1)) last.stop = 'context_full';
}

function withDefaults({ reply }: z.infer<typeof replyLineSchema>, number: number): ModelReply {
  const toolCalls = reply.message.toolCalls.map((call, index) => ({
    ...call,
    id: call.id ?? `replay_${number}_${index + 1}`,
  }));
  return {
    ...reply,
    message: { ...reply.message, role: 'assistant', toolCalls },
    stop: reply.stop ?? (toolCalls.length > 0 ? 'tool_use' : 'end'),
    usage: { input: 0, output: 0, cacheRead: 0, cacheWrite: 0 },
  };
}

function describeParseError(error: unknown): string {
  if (!(error instanceof z.ZodError)) return (error as Error).message;
  return error.issues
    .slice(0, 10)
    .map(({ path, message }) => `${path.join('.') || 'line'}: ${message}`)
    .join('; ');
}
