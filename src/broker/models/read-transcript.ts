import { readFile } from 'node:fs/promises';
import * as z from 'zod';
import { decodeText } from '../../decode-text.js';
import { StreamError } from '../../errors.js';
import { stopReasonSchema } from '../../protocol/model-schema.js';
import type { ModelReply } from '../../protocol/model.js';
import { printableLine } from '../../terminal-text.js';

const lineSchema = z.looseObject({ type: z.string() });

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

/** The replies of a recorded or scripted transcript. They cost nothing, so their usage is zero. */
export async function readReplies(path: string): Promise<ModelReply[]> {
  const bytes = await readFile(path).catch((error: NodeJS.ErrnoException) => {
    const cause = error.code === 'ENOENT' ? 'there is no such file' : error.message;
    throw new StreamError(
      'environment',
      `Cannot replay ${path}: ${cause}. Add the transcript, or run without --replay.`,
    );
  });

  const replies: ModelReply[] = [];
  for (const [index, text] of decodeText(bytes, path)
    .split(/\r\n?|\n/)
    .entries()) {
    if (text.trim() === '') continue;
    try {
      const line = lineSchema.parse(JSON.parse(text));
      if (line.type === 'reply') replies.push(withDefaults(replyLineSchema.parse(line), replies.length + 1));
    } catch (error) {
      throw new StreamError(
        'environment',
        `Cannot replay ${path}:${index + 1}: ${printableLine(describe(error))}. ` +
          'A reply is one line such as {"type":"reply","reply":{"message":{"text":"Done."}}}.',
      );
    }
  }
  return replies;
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

function describe(error: unknown): string {
  if (!(error instanceof z.ZodError)) return (error as Error).message;
  return error.issues.map(({ path, message }) => `${path.join('.') || 'line'}: ${message}`).join('; ');
}
