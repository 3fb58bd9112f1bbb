import { isIP } from 'node:net';

/** The public hosts of each ecosystem. The broker adds those that the host machine is configured with. */
export const PRESET_HOSTS = {
  npm: ['registry.npmjs.org', 'registry.yarnpkg.com'],
  yarn: ['registry.yarnpkg.com', 'repo.yarnpkg.com', 'registry.npmjs.org'],
  pypi: ['pypi.org', 'files.pythonhosted.org'],
  crates: ['crates.io', 'index.crates.io', 'static.crates.io'],
  go: ['proxy.golang.org', 'sum.golang.org'],
  github: ['github.com', 'api.github.com', 'codeload.github.com', '*.githubusercontent.com'],
  debian: ['deb.debian.org', 'security.debian.org'],
  rubygems: ['rubygems.org', 'index.rubygems.org'],
  maven: ['repo.maven.apache.org', 'repo1.maven.org', 'plugins.gradle.org', 'plugins-artifacts.gradle.org'],
  conda: ['conda.anaconda.org'],
} as const satisfies Record<string, readonly string[]>;
export type Preset = keyof typeof PRESET_HOSTS;
export const PRESETS = Object.keys(PRESET_HOSTS) as Preset[];

/** In a container, this name stands for the supervisor's loopback. */
export const SUPERVISOR_HOST = 'host.docker.internal';
/** For a benchmark's task with an open network. No manifest can hold it, since `parseAllowRule` refuses it. */
export const ANY_PUBLIC_HOST = '*';
export const DEFAULT_PORTS: readonly number[] = [80, 443];

export type AllowRule =
  | { kind: 'preset'; preset: Preset }
  | { kind: 'host'; host: string; ports: readonly number[] }
  | { kind: 'subdomains'; domain: string; ports: readonly number[] };

/** One spelling per host: lower case, punycode, no final dot, canonical IP without brackets. */
export function canonicalHost(text: string): string | undefined {
  const bare = text.replace(/^\[(.*)\]$/, '$1');
  const isIPv6 = isIP(bare) === 6;
  if (text.length > 255 || (!isIPv6 && !/^[\p{L}\p{M}\p{N}._-]+$/u.test(text))) return undefined;
  const hostname = URL.parse(`http://${isIPv6 ? `[${bare}]` : text}`)?.hostname;
  if (isIPv6) return hostname?.slice(1, -1);
  const host = hostname?.replace(/\.$/, '');
  return host?.split('.').every((label) => /^[a-z0-9_-]{1,63}$/.test(label)) ? host : undefined;
}

export function formatHostPort(host: string, port: number): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

/** Parses one entry of `network.allow`. */
export function parseAllowRule(text: string): AllowRule {
  const rule = text.trim().toLowerCase();
  const refuse = (advice: string): Error =>
    new Error(`${JSON.stringify(text.slice(0, 300))} is not a network rule: ${advice}.`);

  const preset = PRESETS.find((name) => name === rule);
  if (preset) return { kind: 'preset', preset };
  if (rule.includes('://'))
    throw refuse(`write the host alone, as in "${URL.parse(rule)?.host || 'example.com'}"`);
  if (rule.includes('/')) throw refuse('paths and address ranges are not supported; name each host');

  const [, name = rule, portText] = isIP(rule) ? [] : (/^(.*):([^:\]]*)$/.exec(rule) ?? []);
  const port = Number(portText);
  if (portText !== undefined && !(/^\d+$/.test(portText) && port >= 1 && port <= 65535))
    throw refuse('the port must be a number from 1 to 65535');
  const ports = portText === undefined ? DEFAULT_PORTS : [port];

  const isWildcard = name.startsWith('*.');
  const hostText = isWildcard ? name.slice(2) : name;
  if (hostText.includes('*')) throw refuse('a wildcard stands before a domain, as in "*.example.com"');
  const host = canonicalHost(hostText);
  if (!host) throw refuse(`write a host such as "example.com:8443", or a preset (${PRESETS.join(', ')})`);
  if (isWildcard) {
    if (isIP(host)) throw refuse('a wildcard cannot stand before an address; name each address');
    return { kind: 'subdomains', domain: host, ports };
  }
  if (isIP(host) === 4 && host !== hostText) throw refuse('write an address as four decimal numbers');
  if (host === 'localhost' || host === '::1' || (isIP(host) && host.startsWith('127.')))
    throw refuse(
      `a sandbox has its own loopback; for this machine's, write "${SUPERVISOR_HOST}:${portText ?? 'PORT'}"`,
    );
  if (host === SUPERVISOR_HOST && portText === undefined)
    throw refuse(`add the port, as in "${SUPERVISOR_HOST}:8080"`);
  if (!host.includes('.') && !isIP(host) && portText === undefined)
    throw refuse(`the presets are ${PRESETS.join(', ')}; for a host of that name, write "${host}:443"`);
  return { kind: 'host', host, ports };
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
