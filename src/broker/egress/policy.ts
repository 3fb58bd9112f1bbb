/** Decides which hosts and addresses a sandbox may connect to. */
import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';
import {
  type AllowRule,
  ANY_PUBLIC_HOST,
  canonicalHost,
  DEFAULT_PORTS,
  formatHostPort,
  parseAllowRule,
  type Preset,
  PRESET_HOSTS,
  PRESETS,
  SUPERVISOR_HOST,
} from '../../protocol/allow-rule.js';
import type { HostRegistries } from './registries.js';
import { isLoopback, type Target } from './target.js';

/** Azure's host agent answers on an address from public space. */
const CLOUD_HOST_AGENT = '168.63.129.16';

export class EgressRefusal extends Error {
  override readonly name = 'EgressRefusal';

  /** `rule` is the entry of `sandbox.network.allow` that would allow the connection. */
  constructor(
    override readonly cause: string,
    rule: string,
  ) {
    super(`${cause} To allow it, add "${rule}" to sandbox.network.allow in the manifest.`);
  }
}

/** Each check returns nothing if the connection is allowed. */
export interface EgressPolicy {
  /** Comes before any lookup, since a DNS query can carry data out. */
  checkName(target: Target): EgressRefusal | undefined;
  checkAddress(target: Target, address: string): EgressRefusal | undefined;
}

export function createPolicy(
  allow: readonly string[],
  registries: HostRegistries,
  openRegistries: boolean,
): EgressPolicy {
  const isOpen = allow.includes(ANY_PUBLIC_HOST);
  const listed = allow.filter((rule) => rule !== ANY_PUBLIC_HOST).map(parseAllowRule);
  const presets = new Set<Preset>(listed.flatMap((rule) => (rule.kind === 'preset' ? [rule.preset] : [])));
  if (openRegistries || isOpen) for (const preset of PRESETS) if (preset !== 'github') presets.add(preset);
  const rules = [...listed, ...[...presets].flatMap(publicRules)];

  const configuredAt = ({ host, port }: Target): HostRegistries['hosts'] =>
    registries.hosts.filter((registry) => registry.host === host && registry.port === port);
  const isTrustedRegistry = (target: Target): boolean =>
    configuredAt(target).some(({ preset, trusted }) => trusted && presets.has(preset));
  const isProjectRegistry = (target: Target): boolean =>
    target.host !== SUPERVISOR_HOST && configuredAt(target).some(({ preset }) => presets.has(preset));
  const isListed = (target: Target): boolean => rules.some((rule) => matchesRule(rule, target));

  const checkAddress = (target: Target, address: string): EgressRefusal | undefined => {
    const addressTarget = { host: asListed(address), port: target.port };
    if (isPublicAddress(address) || isTrustedRegistry(target) || isListed(addressTarget)) return undefined;
    const rule = formatHostPort(addressTarget.host, target.port);
    return new EgressRefusal(`${target.host} is at ${address}, which is not a public address.`, rule);
  };
  return {
    checkAddress,
    checkName(target) {
      const { host, port } = target;
      const isOnTheInternet = isOpen && host !== SUPERVISOR_HOST && host.includes('.');
      if (isOnTheInternet || isListed(target) || isTrustedRegistry(target) || isProjectRegistry(target))
        return isIP(host) ? checkAddress(target, host) : undefined;
      const preset =
        configuredAt(target).find(({ trusted }) => trusted)?.preset ??
        PRESETS.find((name) => publicRules(name).some((rule) => matchesRule(rule, target)));
      const isPlainName =
        DEFAULT_PORTS.includes(port) && host.includes('.') && asListed(host) !== SUPERVISOR_HOST;
      const rule = preset ?? (isPlainName ? host : formatHostPort(asListed(host), port));
      return new EgressRefusal(`${formatHostPort(host, port)} is not allowed.`, rule);
    },
  };
}

/** An address as an allow rule would name it. */
function asListed(address: string): string {
  const host = canonicalHost(address) ?? address;
  return isLoopback(host) ? SUPERVISOR_HOST : host;
}

function publicRules(preset: Preset): AllowRule[] {
  return PRESET_HOSTS[preset].map((host) => parseAllowRule(host));
}

export function matchesRule(rule: AllowRule, { host, port }: Target): boolean {
  if (rule.kind === 'preset' || !rule.ports.includes(port)) return false;
  if (rule.kind === 'host') return rule.host === host;
  return host !== SUPERVISOR_HOST && !isIP(host) && host.endsWith(`.${rule.domain}`);
}

/** Whether an address is on the open internet. An IPv6 form that wraps an IPv4 address is judged by the IPv4 address. */
export function isPublicAddress(text: string): boolean {
  if (!isIP(text) || text.includes('%')) return false;
  // Through URL, because ipaddr.js reads the obsolete `::a.b.c.d` as a mapped address.
  const address = ipaddr.parse(isIP(text) === 6 ? new URL(`http://[${text}]`).hostname.slice(1, -1) : text);
  if (address.kind() === 'ipv4') return address.range() === 'unicast' && text !== CLOUD_HOST_AGENT;

  const bytes = address.toByteArray();
  const within = (range: string): boolean => address.match(ipaddr.parseCIDR(range));
  if (within('::ffff:0:0/96') || within('64:ff9b::/96')) return isPublicAddress(bytes.slice(12).join('.'));
  if (within('2002::/16')) return isPublicAddress(bytes.slice(2, 6).join('.'));
  return within('2000::/3') && address.range() === 'unicast';
}
