import { readFileSync } from 'node:fs';
import { parse } from 'yaml';
import type * as z from 'zod';
import { decodeText } from '../decode-text.js';
import { UsageError } from '../errors.js';
import { sharedKeys } from '../manifest/schema/stream-schema.js';
import { byteSize, decimal, flag, listOf, section, whole, word } from '../manifest/schema/values.js';
import { MAX_TIMER_MS } from '../protocol/command.js';
import { parseAllowRule } from '../protocol/allow-rule.js';
import { messageOf } from '../protocol/error-details.js';

const GIB = 1024 ** 3;

const policySchema = section({
  cpus: decimal(0.01, 1024),
  memory: byteSize,
  pids: whole(16, 4_194_304),
  disk: byteSize,
  timeoutMs: whole(1, MAX_TIMER_MS, 'milliseconds'),
  budget: sharedKeys.budget,
  images: listOf(word),
  models: listOf(word),
  network: listOf(word),
  passEnv: listOf(word),
  runtimes: listOf(word),
  dockerfile: flag,
  history: flag,
  evaluation: flag,
  webhooks: listOf(word),
  requestsPerMinute: whole(1, 1e9),
  openJobs: whole(1, 1e6),
  storage: byteSize,
  retentionHours: decimal(0.001, 1e6),
});

/** What the operator lets an untrusted manifest have. Whatever reaches the worker's host is off by default. */
export type Policy = {
  [Key in keyof z.output<typeof policySchema>]-?: NonNullable<z.output<typeof policySchema>[Key]>;
};

export const DEFAULT_POLICY: Readonly<Policy> = {
  cpus: 2,
  memory: 4 * GIB,
  pids: 1024,
  disk: 10 * GIB,
  timeoutMs: 1_800_000,
  budget: { maxTurns: 200, maxTokens: 20_000_000 },
  images: [],
  models: ['*'],
  network: [],
  passEnv: [],
  runtimes: [],
  dockerfile: false,
  history: false,
  evaluation: false,
  webhooks: [],
  requestsPerMinute: 6000,
  openJobs: 1000,
  storage: 20 * GIB,
  retentionHours: 168,
};

/** A sandbox's network rules cannot name loopback. A webhook leaves from the server, so its rule can, with a port. */
export function isLoopbackTarget(rule: string): boolean {
  return /^(localhost|127\.0\.0\.1|\[::1\]):\d+$/.test(rule);
}

export function loadPolicy(file: string | undefined): Policy {
  if (file === undefined) return DEFAULT_POLICY;
  const refuse = (reason: string): UsageError =>
    new UsageError(`The policy ${file} cannot be used:\n${reason}`);
  try {
    const text = decodeText(readFileSync(file), file);
    // The defaults may be looser than what the file held before it was cut short.
    if (text.trim() === '') throw new Error('It is empty. For the defaults, leave out --policy.');
    const parsed = policySchema.safeParse(parse(text) ?? {});
    if (!parsed.success) {
      const describe = (issue: z.core.$ZodIssue): string =>
        issue.code === 'unrecognized_keys'
          ? `Unknown key ${issue.keys.join(', ')}. ${issue.message}`
          : `${issue.path.join('.')}: write ${issue.message}.`;
      throw new Error(parsed.error.issues.map(describe).join('\n'));
    }
    const policy = {
      ...DEFAULT_POLICY,
      ...parsed.data,
      budget: { ...DEFAULT_POLICY.budget, ...parsed.data.budget },
    } as Policy;
    for (const rule of [...policy.network, ...policy.webhooks.filter((hook) => !isLoopbackTarget(hook))])
      parseAllowRule(rule);
    return policy;
  } catch (error) {
    throw refuse(messageOf(error));
  }
}
