import { homedir } from 'node:os';
import { join } from 'node:path';
import { rootCertificates } from 'node:tls';
import { type Preset, PRESET_HOSTS, PRESETS, SUPERVISOR_HOST } from '../../protocol/allow-rule.js';
import { readCargoSettings } from './package-managers/cargo.js';
import { readGoSettings } from './package-managers/go.js';
import { type MavenSettings, readMavenSettings } from './package-managers/maven.js';
import { readNodeSettings } from './package-managers/node.js';
import { readPythonSettings } from './package-managers/python.js';
import { readSettings, type SettingsContext, splitWords } from './package-managers/settings.js';
import { readSystemMirrors } from './package-managers/system.js';
import { isLoopback, type Target, targetOfUrl } from './target.js';
import type { UpstreamProxies } from './upstream-proxy.js';

const CA_VARIABLES = [
  'NODE_EXTRA_CA_CERTS',
  'SSL_CERT_FILE',
  'REQUESTS_CA_BUNDLE',
  'CURL_CA_BUNDLE',
  'GIT_SSL_CAINFO',
];

export interface HostRegistries {
  /** Only a `trusted` registry, one from this machine's settings and not the project's, may be non-public. */
  hosts: (Target & { preset: Preset; trusted: boolean })[];
  /** The settings that point a sandbox's tools at the registries. They hold no credentials. */
  env: Record<string, string>;
  npmrc: Record<string, string>;
  maven: MavenSettings;
  files: Record<string, string>;
  /** CAs beyond Node's own, as PEM. */
  certificates: string[];
  /** These never enter a sandbox. */
  proxies: UpstreamProxies;
  /** To show the user when setup fails. */
  warnings: string[];
}

/** Reads how this machine reaches its package registries, from the package managers' own settings. */
export async function readHostRegistries(root: string, env: NodeJS.ProcessEnv): Promise<HostRegistries> {
  const hosts = defaultRegistries();
  const warnings = new Set<string>();
  const home = env.HOME ?? homedir();
  const context: SettingsContext = {
    root,
    home,
    configHome: env.XDG_CONFIG_HOME ?? join(home, '.config'),
    env,
    addRegistry(presets, text, source, hasLogin = false) {
      const url = typeof text === 'string' ? sandboxUrl(text.trim()) : undefined;
      const target = url && targetOfUrl(url);
      if (!url || !target) return undefined;
      const isWellKnown = Object.values(PRESET_HOSTS)
        .flat()
        .some((host) => host === target.host);
      for (const preset of presets) hosts.push({ ...target, preset, trusted: source === 'host' });
      if (!isWellKnown && (hasLogin || /^[^/]*\/\/[^/]*@/.test(String(text))))
        warnings.add(
          `The registry at ${url.host} has a login, and credentials never enter a sandbox. ` +
            'If it refuses anonymous downloads, put those packages in sandbox.image or bring them in with sandbox.include.',
        );
      return url.href;
    },
  };
  const node = await readNodeSettings(context);
  const maven = await readMavenSettings(context);
  const others = [readPythonSettings, readCargoSettings, readGoSettings, readSystemMirrors];
  const all = [node, ...(await Promise.all(others.map((read) => read(context))))];

  const variable = (name: string): string | undefined => env[name] || env[name.toUpperCase()] || undefined;
  const configured = (key: 'http' | 'https' | 'noProxy'): string | undefined =>
    all.map(({ proxy }) => splitWords(proxy?.[key]).join(',')).find(Boolean);
  const variables = all.flatMap((settings) => Object.entries(settings.env));
  return {
    hosts,
    env: Object.fromEntries(variables.flatMap(([name, value]) => (value ? [[name, value]] : []))),
    npmrc: node.npmrc,
    maven,
    files: Object.fromEntries(all.flatMap(({ files = {} }) => Object.entries(files))),
    certificates: await readCertificates([
      ...CA_VARIABLES.map((name) => env[name]),
      ...all.flatMap(({ caFiles }) => caFiles ?? []),
    ]),
    proxies: {
      http: variable('http_proxy') ?? variable('all_proxy') ?? configured('http'),
      https: variable('https_proxy') ?? variable('all_proxy') ?? configured('https'),
      noProxy: variable('no_proxy') ?? configured('noProxy'),
    },
    warnings: [...warnings],
  };
}

/** The public registries. They are trusted, since a company's DNS may point their names at a private mirror. */
function defaultRegistries(): HostRegistries['hosts'] {
  return PRESETS.filter((preset) => preset !== 'github').flatMap((preset) =>
    PRESET_HOSTS[preset].flatMap((host) =>
      (preset === 'debian' ? [80, 443] : [443]).map((port) => ({ host, port, preset, trusted: true })),
    ),
  );
}

/**
 * A registry's address as a sandbox uses it: without credentials, and with `SUPERVISOR_HOST` in place of
 * loopback.
 */
function sandboxUrl(text: string): URL | undefined {
  const url = URL.parse(text);
  const target = url && /^https?:$/.test(url.protocol) ? targetOfUrl(url) : undefined;
  if (!url || !target) return undefined;
  url.username = url.password = url.search = url.hash = '';
  if (isLoopback(target.host)) url.hostname = SUPERVISOR_HOST;
  return url;
}

/** Takes the certificates alone, since such a file may hold a private key as well. */
async function readCertificates(paths: unknown[]): Promise<string[]> {
  const text = (await Promise.all([...new Set(paths)].map(readSettings))).join('\n');
  const compact = (pem: string): string => pem.replace(/\s/g, '');
  const blocks = text.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? [];
  const extra = new Map(blocks.map((pem) => [compact(pem), pem]));
  for (const pem of rootCertificates) extra.delete(compact(pem));
  return [...extra.values()];
}
