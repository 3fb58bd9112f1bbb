/** An attempt as it crosses the network. Neither side trusts the other, so both parse. */
import * as z from 'zod';
import { ERROR_CATEGORIES, PROBLEM_CODES, STAGES } from '../core/errors.js';
import { conversationName } from '../core/event-schema.js';
import type { Failure } from '../core/events.js';
import { LIMITS } from '../core/limits.js';
import { TOOLCHAINS } from '../manifest/manifest.js';
import {
  IMAGE_NAME,
  PACKAGE_NAME,
  PLATFORM,
  SERVICE_NAME,
  STAGE_NAME,
  TOOLCHAIN_VERSION,
} from '../manifest/schema/keys.js';
import { TAG_NAME } from '../protocol/calls.js';
import {
  accessRequestSchema,
  graphPositionSchema,
  messageSchema,
  modelReplySchema,
  sessionListingSchema,
} from '../protocol/model-schema.js';
import { EFFORTS } from '../protocol/model.js';
import { AGENT_NAMES, AGENT_VERSION } from '../protocol/outside-agents/catalog.js';
import { pathProblem } from '../workspace/change-checks.js';

const text = z.string();
const count = z.int().nonnegative();
const dollars = z.number().nonnegative();
const patterns = z.array(text.min(1).max(LIMITS.pathBytes)).max(20_000);
const commands = z.array(text).max(10_000);
const variableName = text.regex(/^[A-Za-z_]\w*$/);

export const hashSchema = text.regex(/^[0-9a-f]{64}$/);
export const pathSchema = text.refine(
  (path) => pathProblem(path) === undefined,
  'not a path inside the project',
);
export const fileEntrySchema = z.object({
  type: z.enum(['file', 'executable', 'symlink']),
  size: count,
  hash: hashSchema,
  mtime: z
    .number()
    .min(0)
    .max(2 ** 32)
    .optional(),
});
export const wireChangesSchema = z.array(
  z.object({ path: pathSchema, before: fileEntrySchema.nullable(), after: fileEntrySchema.nullable() }),
);

const stageCommands = z.union([z.literal('auto'), commands]);
const modelStage = z.enum(['auto', 'on', 'off']);

export const budgetSchema = z.object({
  maxTurns: count.optional(),
  maxTokens: count.optional(),
  maxCostUsd: dollars.optional(),
});

/** What a worker needs of a stream. Scheduling, healing and approval stay with the client. */
export const wireStreamSchema = z.object({
  id: conversationName,
  name: text,
  owns: patterns,
  reads: patterns,
  plan: text.optional(),
  agent: pathSchema.optional(),
  program: z.object({ name: z.enum(AGENT_NAMES), version: text.regex(AGENT_VERSION) }).optional(),
  tools: z
    .object({
      use: z.array(text),
      tags: z.array(text),
      modules: z.array(pathSchema),
      mcp: z.record(text, z.object({ command: text, tags: z.array(text).optional() })),
      generated: z.record(
        text.regex(/^[\w-]{1,64}$/),
        z.object({
          intent: text,
          docsUrl: text.optional(),
          inputs: z.record(text, text).optional(),
          tags: z.array(text).optional(),
        }),
      ),
    })
    .partial()
    .optional(),
  commands,
  setup: commands,
  build: commands.optional(),
  verify: commands,
  checks: z.object({
    parse: z.boolean(),
    compile: stageCommands,
    lint: stageCommands,
    test: stageCommands,
    review: modelStage,
    consensus: modelStage,
    reviewModel: text.optional(),
  }),
  timeoutMs: z.int().positive(),
  provider: text.optional(),
  model: text.optional(),
  effort: z.enum(EFFORTS).optional(),
  prices: z
    .record(
      text,
      z.object({
        input: dollars,
        output: dollars,
        cacheRead: dollars.optional(),
        cacheWrite: dollars.optional(),
        contextWindow: z.int().positive().optional(),
      }),
    )
    .optional(),
  budget: budgetSchema,
  sandbox: z.object({
    image: text.regex(IMAGE_NAME).optional(),
    dockerfile: pathSchema.optional(),
    dockerfileOptions: z
      .object({ context: pathSchema, args: z.record(variableName, text), target: text.regex(STAGE_NAME) })
      .partial()
      .optional(),
    devcontainer: z
      .object({
        path: pathSchema,
        features: z.array(z.object({ reference: text, options: z.record(text, text) })).max(1000),
        installOrder: z.array(text).max(1000),
        integrity: z.record(text, text.regex(/^sha256:[0-9a-f]{64}$/)),
        env: z.record(variableName, text),
        containerUser: text.optional(),
        remoteUser: text.optional(),
      })
      .optional(),
    packages: z.array(text.regex(PACKAGE_NAME)).max(10_000).optional(),
    toolchains: z.partialRecord(z.enum(TOOLCHAINS), text.regex(TOOLCHAIN_VERSION)).optional(),
    services: z
      .record(
        text.regex(SERVICE_NAME),
        z
          .object({
            image: text.regex(IMAGE_NAME),
            command: text,
            env: z.record(variableName, text),
            ready: text,
          })
          .partial(),
      )
      .optional(),
    platform: text.regex(PLATFORM).optional(),
    runtime: text.optional(),
    // Zero is not allowed, because an engine takes it to mean no limit.
    cpus: z.number().min(0.01),
    memoryBytes: z.int().min(2 ** 20),
    pids: z.int().positive(),
    diskBytes: z.int().positive(),
    network: z.object({ allow: z.array(text).max(1000) }),
    env: z.record(variableName, text),
    passEnv: z.array(variableName),
    include: patterns,
    hide: patterns,
    scratch: patterns,
    visibility: z.enum(['repo', 'declared']),
    dependencies: z.enum(['auto', 'none']),
    modelGateway: z.boolean().optional(),
    history: z.boolean().optional(),
  }),
});

export const featuresSchema = z.object({
  sandbox: z
    .array(text)
    .describe("The keys of an attempt's sandbox that this server knows. It drops any other."),
  attempt: z.array(text).optional().describe("The same for the attempt's own keys."),
  stream: z.array(text).optional().describe("The same for its stream's."),
  evaluation: z.array(text).optional().describe("The same for the later keys of an evaluation's job."),
});

const objectId = text.regex(/^[0-9a-f]{40}$/);
const tagName = text.regex(TAG_NAME);
const gitSchema = z.object({
  tag: tagName.optional(),
  history: z
    .object({
      pack: text.regex(/^pack-[0-9a-f]{40}$/),
      head: objectId,
      tree: objectId,
      tags: z.array(z.tuple([tagName, objectId])),
      shallow: z.array(objectId),
      untracked: z.array(pathSchema).optional(),
      packFile: fileEntrySchema,
      indexFile: fileEntrySchema,
    })
    .optional(),
});

export const sessionSchema = sessionListingSchema
  .extend({ content: text })
  .describe("An outside agent's conversation, to hand to its fix stream as it is.");

export const checkpointSchema = z.object({
  messages: z.array(messageSchema),
  reply: modelReplySchema.optional(),
  graph: graphPositionSchema.optional(),
  session: sessionSchema.optional(),
  summary: text.optional(),
  news: text.optional(),
  obstacles: z
    .object({
      refused: z.array(text),
      asked: z.array(text),
      isHindered: z.boolean().optional(),
      wasQuestioned: z.boolean().optional(),
      questionedAfter: text.optional(),
      request: accessRequestSchema.optional(),
      givenUp: text.optional(),
    })
    .optional(),
  artifact: wireChangesSchema,
});

export const attemptSchema = z.object({
  id: conversationName,
  stream: wireStreamSchema,
  snapshot: hashSchema.optional().describe('From POST /api/v1/snapshots. Without it the workspace is empty.'),
  git: gitSchema.optional().describe("What the sandboxes' .git has beside the files."),
  changes: wireChangesSchema.describe("What the stream's deps changed in the snapshot."),
  dependencies: z.array(z.object({ id: text, summary: text, filesChanged: z.array(text) })),
  others: z.array(z.object({ id: text, owns: patterns })).optional(),
  session: sessionSchema.optional(),
  startFrom: wireChangesSchema.optional(),
  landed: z
    .object({ undo: wireChangesSchema, paths: z.array(pathSchema) })
    .optional()
    .describe('What takes changes that have landed back, and the paths of them that the checks judge.'),
  mayAsk: z
    .boolean()
    .optional()
    .describe('The agent may ask for access. The job then fails with its request.'),
  resume: checkpointSchema
    .optional()
    .describe('A conversation to go on with, from GET /api/v1/job/{id}/checkpoint.'),
  goal: text.optional(),
  install: commands.optional(),
});
export type WireAttempt = z.output<typeof attemptSchema>;

export const failureSchema: z.ZodType<Failure> = z.object({
  category: z.enum(ERROR_CATEGORIES),
  message: text,
  resumable: z.boolean().optional(),
  stage: z.enum([...STAGES, 'approval']).optional(),
  evidence: z.array(z.object({ command: text, output: text })).optional(),
  request: accessRequestSchema.optional(),
  // A newer server may know more codes.
  problem: z
    .object({ code: z.enum(PROBLEM_CODES), cause: text, remedy: text.optional(), subject: text.optional() })
    .optional()
    .catch(undefined),
});
