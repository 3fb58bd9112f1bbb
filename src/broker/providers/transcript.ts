import { readFile } from 'node:fs/promises';
import * as z from 'zod';
import { StreamError } from '../../core/errors.js';
import { decodeText, printableLine } from '../../core/text.js';
import { isContinuation, isSummaryRequest } from '../../protocol/agent.js';
import { stopReasonSchema } from '../../protocol/model-schema.js';
import type { ModelReply } from '../../protocol/model.js';

export interface Transcript {
  /** A replayed reply costs nothing, so its usage is zero. */
  replies: ModelReply[];
  /** The positions of the replies after which a summary was requested. A live run decides that from the usage. */
  summarisedAfter: Set<number>;
}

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
  const bytes = await readFile(path).catch((error: NodeJS.ErrnoException) => {
    const cause = error.code === 'ENOENT' ? 'there is no such file' : error.message;
    throw cannotReplay(path, cause, 'Add the transcript, or run without --replay.');
  });

  const transcript: Transcript = { replies: [], summarisedAfter: new Set() };
  for (const [index, text] of decodeText(bytes, path).split('\n').entries()) {
    if (text.trim() === '') continue;
    try {
      const line: unknown = JSON.parse(text);
      if (versionSchema.safeParse(line).success)
        throw cannotReplay(path, 'a newer orchex-sandbox wrote it', 'Upgrade to replay it.');
      addLine(transcript, lineSchema.parse(line));
    } catch (error) {
      if (error instanceof StreamError) throw error;
      const example = 'A reply is one line such as {"type":"reply","reply":{"message":{"text":"Done."}}}.';
      throw cannotReplay(`${path}:${index + 1}`, describeParseError(error), example);
    }
  }
  return transcript;
}

function cannotReplay(place: string, cause: string, remedy: string): StreamError {
  return new StreamError('environment', `Cannot replay ${place}: ${printableLine(cause)}. ${remedy}`);
}

function addLine({ replies, summarisedAfter }: Transcript, line: z.infer<typeof lineSchema>): void {
  if (line.type === 'reply') replies.push(withDefaults(replyLineSchema.parse(line), replies.length + 1));
  const { data: message } = userMessageSchema.safeParse(line.message);
  const position = replies.length - 1;
  const last = replies[position];
  if (!message || !last) return;
  if (isSummaryRequest(message)) summarisedAfter.add(position);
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
  return error.issues.map(({ path, message }) => `${path.join('.') || 'line'}: ${message}`).join('; ');
}
