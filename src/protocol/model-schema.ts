import * as z from 'zod';
import { type GraphPosition, MAX_REQUESTED } from './agent.js';
import { MAX_PATH_BYTES } from './calls.js';
import type { Message, ModelReply, TokenUsage, ToolSpec } from './model.js';

const nameSchema = z.string().min(1).max(256);
const countSchema = z.int().nonnegative();

export const stopReasonSchema = z.enum(['end', 'tool_use', 'cut_off', 'paused', 'refusal', 'context_full']);

const assistantMessageSchema = z.object({
  role: z.literal('assistant'),
  text: z.string(),
  toolCalls: z.array(z.object({ id: nameSchema, name: nameSchema, input: z.unknown() })),
  // Only the provider knows what `content` may hold, and checks it before sending.
  native: z.object({ provider: nameSchema, content: z.unknown() }).optional(),
});

export const messageSchema: z.ZodType<Message> = z.discriminatedUnion('role', [
  z.object({ role: z.literal('user'), text: z.string() }),
  assistantMessageSchema,
  z.object({
    role: z.literal('tool'),
    results: z.array(z.object({ callId: nameSchema, output: z.string(), isError: z.boolean() })).min(1),
  }),
]);

export const toolSpecSchema: z.ZodType<ToolSpec> = z.object({
  name: z.string().regex(/^[\w-]{1,64}$/),
  description: z.string(),
  inputSchema: z.record(z.string(), z.unknown()),
});

export const tokenUsageSchema: z.ZodType<TokenUsage> = z.object({
  input: countSchema,
  output: countSchema,
  cacheRead: countSchema,
  cacheWrite: countSchema,
  cacheWrite1h: countSchema.optional(),
});

export const modelReplySchema: z.ZodType<ModelReply> = z.object({
  message: assistantMessageSchema,
  stop: stopReasonSchema,
  stopDetail: z.string().optional(),
  usage: tokenUsageSchema,
});

const requested = z.array(z.string().max(MAX_PATH_BYTES)).max(MAX_REQUESTED);
export const accessRequestSchema = z.object({ paths: requested, hosts: requested, reason: z.string() });

export const graphPositionSchema: z.ZodType<GraphPosition> = z.object({
  next: z.string(),
  values: z.record(z.string(), z.unknown()),
  messages: z.union([countSchema, z.array(messageSchema)]),
});

export const sessionListingSchema = z.object({
  // It becomes an argument of the agent's program.
  id: z.string().regex(/^\w[\w-]{0,199}$/),
  files: z.array(z.tuple([z.string().max(1000), countSchema])).max(10_000),
});
