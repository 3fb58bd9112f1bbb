import { rootCertificates } from 'node:tls';
import { PROXY_PORT } from '../../protocol/runner-calls.js';
import { FETCH_PRELOAD } from './fetch-preload.js';
import type { HostRegistries } from './registries.js';

const PROXY = `http://127.0.0.1:${PROXY_PORT}`;
const DIRECT = 'localhost,127.0.0.1,::1,0.0.0.0,.localhost';
const CA_VARIABLES = [
  'SSL_CERT_FILE',
  'REQUESTS_CA_BUNDLE',
  'CURL_CA_BUNDLE',
  'GIT_SSL_CAINFO',
  'PIP_CERT',
  'CARGO_HTTP_CAINFO',
];

export interface ClientSettings {
  /** For every command in the container. */
  env: Record<string, string>;
  /** Absolute paths under `/orchex/etc/`. */
  files: { path: string; content: Buffer }[];
}

/** What makes the tools in a container use the proxy, and this machine's registries and CAs. */
export function clientSettings(registries: HostRegistries, hasNetwork: boolean): ClientSettings {
  const files: ClientSettings['files'] = [];
  const addFile = (name: string, lines: readonly string[]): string => {
    const path = `/orchex/etc/${name}`;
    files.push({ path, content: Buffer.from(`${lines.join('\n')}\n`) });
    return path;
  };
  const env: Record<string, string> = { ...registries.env, YARN_HTTP_PROXY: PROXY, YARN_HTTPS_PROXY: PROXY };
  // curl reads only the lower-case `http_proxy`; others only the upper-case names.
  for (const [name, value] of Object.entries({ http_proxy: PROXY, https_proxy: PROXY, no_proxy: DIRECT }))
    env[name] = env[name.toUpperCase()] = value;

  // apt cannot switch to its own user without capabilities.
  const apt = [
    `Acquire::http::Proxy "${PROXY}";`,
    `Acquire::https::Proxy "${PROXY}";`,
    'APT::Sandbox::User "root";',
  ];
  const npmrc = Object.entries(registries.npmrc).map(([key, value]) => `${key}=${value}`);
  // Extra CAs slow down every start of Node, so a sandbox with no network goes without.
  if (hasNetwork && registries.certificates.length > 0) {
    const bundle = addFile('ca-bundle.pem', [...rootCertificates, ...registries.certificates]);
    for (const name of CA_VARIABLES) env[name] = bundle;
    env.NODE_EXTRA_CA_CERTS = addFile('extra-ca.pem', registries.certificates);
    // An image's own `cafile` would make npm ignore the variable above. Naming the bundle
    // instead would make pnpm parse all of it for each of its hundreds of connections.
    // A file that is absent counts as none, while npm warns of `null` and pnpm trusts nobody with an empty one.
    npmrc.push('cafile=/orchex/etc/no-cafile', 'ca=null');
    apt.push(`Acquire::https::CaInfo "${bundle}";`);
  }
  env.APT_CONFIG = addFile('apt.conf', apt);

  // A file, because shells drop variables with names like `npm_config_@scope:registry`.
  env.NPM_CONFIG_USERCONFIG = addFile('npmrc', [
    ...npmrc,
    'update-notifier=false',
    'audit=false',
    'fund=false',
  ]);
  env.PIP_DISABLE_PIP_VERSION_CHECK = '1';
  env.NODE_OPTIONS = `--require ${addFile('fetch-preload.cjs', [FETCH_PRELOAD])}`;
  return { env, files };
}
