import type * as z from 'zod';
import { MAX_TIMER_MS } from '../../protocol/command.js';
import { approvalSchema, checksSchema } from './control-schema.js';
import { sandboxSchema } from './sandbox-schema.js';
import { toolsSchema } from './tools-schema.js';
import { choice, decimal, flag, listOf, section, text, whole, word } from './values.js';

/** Ids become file names and container labels. */
export const STREAM_ID = /^[A-Za-z0-9]([\w.-]{0,98}[\w-])?$/;

export const statusSchema = choice([
  'pending',
  'in_progress',
  'complete',
  'failed',
  'skipped',
  'blocked',
  'awaiting_approval',
]);

/** Keys that the manifest sets for all streams, and a stream for itself. */
export const sharedKeys = {
  provider: word.describe('The model provider, such as anthropic.'),
  model: word.describe('The model, as name or provider/name.'),
  budget: section({
    maxTurns: whole(1, 1_000_000).describe('Most model calls.'),
    maxTokens: whole(1, 1e12).describe('Most tokens, input and output together.'),
    maxCostUsd: decimal(0, 1_000_000).describe('Most money, in US dollars.'),
  }).describe('Limits on model use: at the top for the whole run, on a stream for that stream.'),
  build: listOf(text).describe(
"Shell commands that build the project, before the work and again before the checks. A stream's replace the manifest's."),
  sandbox: sandboxSchema,
  tools: toolsSchema,
  checks: checksSchema,
  approval: approvalSchema,
};

const workKeys = {
  id: word.describe('Names the stream where streams is a list.'),
  name: text.describe('Shown in progress and reports. Default: the id.'),
  deps: listOf(word).describe('Streams that must be complete first. This stream sees their changes.'),
  owns: listOf(text).describe('The files, folders and patterns that the stream may create, edit and delete.'),
  reads: listOf(text).describe('Files that the model is given as context.'),
  plan: text.describe('The work, as instructions for a model.'),
  agent: word.describe('A file of the project whose default export is the graph that carries out the plan.'),
  commands: listOf(text).describe('The work, as shell commands. Needs no model and no key.'),
  setup: listOf(text).describe('Shell commands that run first, and can reach the package registries.'),
  verify: listOf(text).describe('Shell commands that must pass in a fresh container before anything lands.'),
};

const timeout = whole(1, MAX_TIMER_MS, 'milliseconds');

const failureKeys = {
  timeoutMs: timeout.describe('Time limit in milliseconds. Default: 600000.'),
  timeout: timeout.describe('Another name for timeoutMs.'),
  maxRetries: whole(0, 100).describe('How often a failed stream is tried again. Default: 0.'),
  retryDelay: whole(0, MAX_TIMER_MS, 'milliseconds').describe(
    'Milliseconds before the first retry. Default: 1000.',
  ),
  retryBackoff: decimal(1, 100).describe('Multiplies the delay at each retry. Default: 2.'),
  continueOnError: flag.describe('If the stream fails, its dependents and the run go on. Default: false.'),
  rollbackOn: listOf(word).describe('Has no effect: a failed stream never lands.'),
};

const stateKeys = {
  status: statusSchema.describe('The state that the stream is already in.'),
  attempts: whole(0, 1_000_000).describe('Attempts already made.'),
  appliedAt: word.describe('When the stream landed.'),
  error: text.describe('Why the stream last failed.'),
  parentStreamId: word.describe('The stream that this one repairs. The two share its files.'),
};

export const streamSchema = section({ ...workKeys, ...sharedKeys, ...failureKeys, ...stateKeys });

export type StreamInput = z.output<typeof streamSchema>;
