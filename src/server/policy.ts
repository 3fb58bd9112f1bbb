/** The operator's policy: what an untrusted manifest may have. The HTTP server and the MCP server both apply it. */
import type * as z from 'zod';
import { SETTINGS } from '../broker/budgets.js';
import { UsageError } from '../core/errors.js';
import { parseOrFaults } from '../core/first-faults.js';
import { readInput } from '../core/input-file.js';
import { LIMITS } from '../core/limits.js';
import { decodeText } from '../core/text.js';
import { parseSettings } from '../core/yaml-structure.js';
import type { Budget, Stream } from '../manifest/manifest.js';
import { sharedKeys } from '../manifest/schema/keys.js';
import { byteSize, decimal, flag, listOf, section, whole, word } from '../manifest/schema/values.js';
import { formatHostPort, isCovered, parseAllowRule } from '../protocol/allow-rule.js';
import { MAX_TIMER_MS } from '../protocol/command.js';
import { messageOf } from '../protocol/error-details.js';
import { type AgentProgram, OUTSIDE_AGENTS } from '../protocol/outside-agents/catalog.js';
import { expandBraces, matchPaths, MAX_BRACE_ALTERNATIVES } from '../protocol/path-pattern.js';
import { count } from '../protocol/wording.js';

const GIB = 1024 ** 3;
/** The name of one of our layers, or an image id. Either could reach a layer that holds another user's project. */
const ENGINE_INTERNAL = /(^|\/)orchex-sandbox\/|^(sha256:)?[0-9a-f]+$/;

const policySchema = section({
  cpus: decimal(0.01, 1024),
  memory: byteSize,
  pids: whole(16, 4_194_304),
  disk: byteSize,
  timeoutMs: whole(1, MAX_TIMER_MS, 'milliseconds'),
  budget: sharedKeys.budget,
  images: listOf(word),
  models: listOf(word),
  agents: listOf(word),
  prices: flag,
  network: listOf(word),
  logins: listOf(word),
  passEnv: listOf(word),
  runtimes: listOf(word),
  platforms: listOf(word),
  services: whole(0, 1000),
  dockerfile: flag,
  history: flag,
  evaluation: flag,
  webhooks: listOf(word),
  requestsPerMinute: whole(1, 1e9),
  openJobs: whole(1, 1e6),
  storage: byteSize,
  retentionHours: decimal(0.001, 1e6),
});

export type Policy = {
  [Key in keyof z.output<typeof policySchema>]-?: NonNullable<z.output<typeof policySchema>[Key]>;
};

/** The parts of a stream that a policy limits. */
type Limited = Pick<Stream, 'sandbox' | 'budget' | 'timeoutMs' | 'owns' | 'reads' | 'program' | 'prices'>;

/** Whatever could reach the worker's host is off by default. */
export const DEFAULT_POLICY: Readonly<Policy> = {
  cpus: 2,
  memory: 4 * GIB,
  pids: 1024,
  disk: 10 * GIB,
  timeoutMs: 1_800_000,
  budget: { maxTurns: 200, maxTokens: 20_000_000 },
  images: [],
  models: ['*'],
  agents: [],
  prices: false,
  network: [],
  logins: [],
  passEnv: [],
  runtimes: [],
  platforms: [],
  services: 0,
  dockerfile: false,
  history: false,
  evaluation: false,
  webhooks: [],
  requestsPerMinute: 6000,
  openJobs: 1000,
  storage: 20 * GIB,
  retentionHours: 168,
};

export async function loadPolicy(file: string | undefined): Promise<Policy> {
  if (file === undefined) return DEFAULT_POLICY;
  try {
    const limit = { maxBytes: LIMITS.manifestBytes, remedy: 'Check that it is a policy.' };
    const text = decodeText(await readInput(file, limit), file);
    // An empty file may be a truncated one, and the defaults may allow more than it did.
    if (text.trim() === '') throw new Error('It is empty. For the defaults, leave out --policy.');
    const parsed = parseOrFaults(policySchema, parseSettings(text) ?? {}, {
      maxFaults: 100,
      isThorough: true,
    });
    if (parsed.faults) {
      const describe = (issue: z.core.$ZodIssue): string =>
        issue.code === 'unrecognized_keys'
          ? `Unknown key ${issue.keys.join(', ')}. ${issue.message}`
          : `${issue.path.join('.')}: write ${issue.message}.`;
      throw new Error(parsed.faults.map(describe).join('\n'));
    }
    const budget = { ...DEFAULT_POLICY.budget, ...parsed.data.budget };
    const policy = { ...DEFAULT_POLICY, ...parsed.data, budget } as Policy;
    for (const rule of [...policy.network, ...policy.logins, ...nonLoopbackRules(policy)])
      parseAllowRule(rule);
    return policy;
  } catch (error) {
    throw new UsageError(`The policy ${file} cannot be used:\n${messageOf(error)}`);
  }
}

/** What the stream asks for that the policy does not grant, each with the policy's key. */
export function policyRefusals({ sandbox, owns, reads, program, prices }: Limited, policy: Policy): string[] {
  const { image, dockerfile, runtime, platform, passEnv, network } = sandbox;
  const isHuge = (pattern: string): boolean => expandBraces(pattern).length > MAX_BRACE_ALTERNATIVES;
  return [
    image !== undefined && !isImageGranted(image, policy) && notGranted(`sandbox.image ${image}`, 'images'),
    dockerfile !== undefined && !policy.dockerfile && notGranted('sandbox.dockerfile', 'dockerfile'),
    // A feature is installed by an image build, as root and with the engine's network.
    Boolean(sandbox.devcontainer?.features.length) &&
      !policy.dockerfile &&
      notGranted('a feature of sandbox.devcontainer', 'dockerfile'),
    program !== undefined &&
      !isAgentGranted(program, policy) &&
      notGranted(`agent ${program.name}@${program.version}`, 'agents'),
    // With a price of its own choice, a job could spend past the policy's budget.
    prices !== undefined && !policy.prices && notGranted('prices', 'prices'),
    sandbox.history === true && !policy.history && notGranted('sandbox.history', 'history'),
    runtime !== undefined &&
      !policy.runtimes.includes(runtime) &&
      notGranted(`sandbox.runtime ${runtime}`, 'runtimes'),
    // Another platform than the engine's runs through an emulator that the host has installed.
    platform !== undefined &&
      !policy.platforms.includes(platform) &&
      notGranted(`sandbox.platform ${platform}`, 'platforms'),
    ...serviceRefusals(sandbox, policy),
    ...passEnv.map(
      (name) => !policy.passEnv.includes(name) && notGranted(`sandbox.passEnv ${name}`, 'passEnv'),
    ),
    ...network.allow.map(
      (rule) => !isCovered(rule, policy.network) && notGranted(`sandbox.network.allow ${rule}`, 'network'),
    ),
    [...owns, ...reads, ...sandbox.hide, ...sandbox.scratch].some(isHuge) &&
      'a pattern has too many alternatives',
  ].filter((reason) => reason !== false);
}

/** Each service is one more container with the sandbox's limits, so the policy bounds their number. */
function serviceRefusals({ services = {} }: Limited['sandbox'], policy: Policy): (string | false)[] {
  const entries = Object.entries(services);
  return [
    entries.length > policy.services &&
      notGranted(`sandbox.services with ${count(entries.length, 'service')}`, 'services'),
    ...entries.map(
      ([name, { image }]) =>
        image !== undefined &&
        !isImageGranted(image, policy) &&
        notGranted(`sandbox.services.${name}.image ${image}`, 'images'),
    ),
  ];
}

/** A name alone grants the tested version. */
function isAgentGranted({ name, version }: AgentProgram, { agents }: Policy): boolean {
  return (
    isListed(`${name}@${version}`, agents) ||
    (agents.includes(name) && version === OUTSIDE_AGENTS[name].version)
  );
}

export function notGranted(what: string, key: keyof Policy): string {
  return `${what} is not granted (policy key "${key}")`;
}

/** A pattern never grants one of our layers, but an exact name in the policy does. */
export function isImageGranted(image: string, policy: Policy): boolean {
  return policy.images.includes(image) || (isListed(image, policy.images) && !ENGINE_INTERNAL.test(image));
}

/** Matches a name against a list of images or models, in which `*` also matches slashes. */
export function isListed(name: string, patterns: string[]): boolean {
  const flat = (text: string): string => text.replaceAll('/', '\0');
  return matchPaths(patterns.map(flat)).matches(flat(name));
}

/** The stream with its resources and budget lowered to the policy's. */
export function cappedStream<S extends Limited>(stream: S, policy: Policy): S {
  const { sandbox } = stream;
  return {
    ...stream,
    timeoutMs: Math.min(stream.timeoutMs, policy.timeoutMs),
    budget: cappedBudget(stream.budget, policy),
    sandbox: {
      ...sandbox,
      cpus: Math.min(sandbox.cpus, policy.cpus),
      memoryBytes: Math.min(sandbox.memoryBytes, policy.memory),
      pids: Math.min(sandbox.pids, policy.pids),
      diskBytes: Math.min(sandbox.diskBytes, policy.disk),
    },
  };
}

export function cappedBudget(asked: Budget, policy: Policy): Budget {
  const amounts = SETTINGS.map(
    (setting) => [setting, Math.min(asked[setting] ?? Infinity, policy.budget[setting] ?? Infinity)] as const,
  );
  return Object.fromEntries(amounts.filter(([, amount]) => amount < Infinity));
}

export function isWebhookAllowed(address: string, policy: Policy): boolean {
  const { protocol, hostname, port, username, password } = new URL(address);
  const target = formatHostPort(
    hostname.replace(/^\[|\]$/g, ''),
    Number(port || (protocol === 'https:' ? 443 : 80)),
  );
  const isGranted = isLoopbackTarget(target)
    ? policy.webhooks.includes(target)
    : isCovered(target, nonLoopbackRules(policy));
  return /^https?:$/.test(protocol) && !username && !password && isGranted;
}

function nonLoopbackRules({ webhooks }: Policy): string[] {
  return webhooks.filter((rule) => !isLoopbackTarget(rule));
}

/** Unlike a sandbox's network rule, a webhook's may name loopback with a port, since the server itself sends it. */
function isLoopbackTarget(rule: string): boolean {
  return /^(localhost|127\.0\.0\.1|\[::1\]):\d+$/.test(rule);
}
