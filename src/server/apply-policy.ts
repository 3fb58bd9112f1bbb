import { SETTINGS } from '../broker/budget/account.js';
import type { Budget, Stream } from '../manifest/manifest.js';
import { type AllowRule, parseAllowRule, SUPERVISOR_HOST } from '../protocol/allow-rule.js';
import { expandBraces, matchPaths, MAX_BRACE_ALTERNATIVES } from '../protocol/path-pattern.js';
import type { Policy } from './policy.js';

type Limited = Pick<Stream, 'sandbox' | 'budget' | 'timeoutMs' | 'owns' | 'reads'>;

/** A name or an id could reach the cached layers, which hold other people's projects. */
const ENGINE_INTERNAL = /(^|\/)orchex-sandbox\/|^(sha256:)?[0-9a-f]+$/;

/** In these lists `*` also stands for slashes. */
export function isListed(name: string, patterns: string[]): boolean {
  const flat = (text: string): string => text.replaceAll('/', '\0');
  return matchPaths(patterns.map(flat)).matches(flat(name));
}

/** What the stream asks for that the policy does not grant, each with the policy's key. */
export function policyRefusals({ sandbox, owns, reads }: Limited, policy: Policy): string[] {
  const { image, dockerfile, runtime, passEnv, network } = sandbox;
  const refusal = (what: string, key: keyof Policy): string => `${what} is not granted (policy key "${key}")`;
  const isHuge = (pattern: string): boolean => expandBraces(pattern).length > MAX_BRACE_ALTERNATIVES;
  return [
    image !== undefined && !isImageGranted(image, policy) && refusal(`sandbox.image ${image}`, 'images'),
    dockerfile !== undefined && !policy.dockerfile && refusal('sandbox.dockerfile', 'dockerfile'),
    sandbox.history === true && !policy.history && refusal('sandbox.history', 'history'),
    runtime !== undefined &&
      !policy.runtimes.includes(runtime) &&
      refusal(`sandbox.runtime ${runtime}`, 'runtimes'),
    ...passEnv.map((name) => !policy.passEnv.includes(name) && refusal(`sandbox.passEnv ${name}`, 'passEnv')),
    ...network.allow.map(
      (rule) => !isCovered(rule, policy.network) && refusal(`sandbox.network.allow ${rule}`, 'network'),
    ),
    [...owns, ...reads, ...sandbox.hide, ...sandbox.scratch].some(isHuge) &&
      'a pattern has too many alternatives',
  ].filter((reason) => reason !== false);
}

/** An image that the operator names outright is theirs to grant. */
export function isImageGranted(image: string, policy: Policy): boolean {
  return policy.images.includes(image) || (isListed(image, policy.images) && !ENGINE_INTERNAL.test(image));
}

/** The stream with its resources and budget lowered to the policy's. */
export function capped<S extends Limited>(stream: S, policy: Policy): S {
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

/** Whether everything that `rule` opens is opened by one of the granted rules. */
export function isCovered(rule: string, granted: string[]): boolean {
  let asked: AllowRule;
  try {
    asked = parseAllowRule(rule);
  } catch {
    return false;
  }
  return granted.map(parseAllowRule).some((grant) => {
    if (asked.kind === 'preset' || grant.kind === 'preset')
      return asked.kind === 'preset' && grant.kind === 'preset' && asked.preset === grant.preset;
    if (!asked.ports.every((port) => grant.ports.includes(port))) return false;
    if (grant.kind === 'host') return asked.kind === 'host' && asked.host === grant.host;
    if (asked.kind === 'host')
      return asked.host !== SUPERVISOR_HOST && asked.host.endsWith(`.${grant.domain}`);
    return `.${asked.domain}`.endsWith(`.${grant.domain}`);
  });
}
