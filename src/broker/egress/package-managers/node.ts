import { dirname, join } from 'node:path';
import {
  asTable,
  type EcosystemSettings,
  readSettings,
  readStructured,
  type SettingsContext,
} from './settings.js';

const REGISTRY_KEY = /^(@[\w.~-]+:)?registry$/;

/** Reads the settings of npm, pnpm and both generations of Yarn. */
export async function readNodeSettings(
  context: SettingsContext,
): Promise<EcosystemSettings & { npmrc: Record<string, string> }> {
  const { root, home, configHome, env } = context;
  const fromEnv: Record<string, unknown> = {};
  for (const [name, value] of Object.entries(env)) {
    const key = /^npm_config_(.+)/i.exec(name)?.[1];
    if (key && value) fromEnv[/^[@/]/.test(key) ? key : key.toLowerCase().replaceAll('_', '-')] = value;
  }
  const prefix = String(fromEnv.prefix ?? dirname(dirname(process.execPath)));
  const [global, pnpm, user, yarn, berry, projectNpm, projectYarn, projectBerry] = await Promise.all([
    readStructured(fromEnv.globalconfig ?? join(prefix, 'etc/npmrc'), 'ini'),
    readStructured(join(configHome, 'pnpm/rc'), 'ini'),
    readStructured(fromEnv.userconfig ?? join(home, '.npmrc'), 'ini'),
    readYarnrc(home),
    readBerry(home),
    readStructured(join(root, '.npmrc'), 'ini'),
    readYarnrc(root),
    readBerry(root),
  ]);

  // Under `npm run`, the environment can echo the project's own .npmrc, which must not gain trust that way.
  for (const [key, value] of Object.entries(projectNpm))
    if (env.npm_execpath && String(fromEnv[key]).replace(/\/$/, '') === String(value).replace(/\/$/, ''))
      delete fromEnv[key];
  for (const settings of [projectNpm, projectYarn, projectBerry])
    for (const [key, value] of Object.entries(settings))
      if (REGISTRY_KEY.test(key)) context.addRegistry(['npm', 'yarn'], value, 'project');

  const expand = (value: unknown): unknown =>
    typeof value === 'string'
      ? value.replace(/\$\{(\w+)\??\}/g, (_, name: string) => env[name] ?? '')
      : value;
  const layers = [berry, yarn, global, pnpm, user, fromEnv];
  const merged = Object.fromEntries(
    layers.flatMap(Object.entries).map(([key, value]) => [key, expand(value)]),
  );
  const add = (url: unknown): string | undefined => {
    const login = `//${URL.parse(String(url))?.host}/`;
    const hasLogin = Object.keys({ ...merged, ...projectNpm }).some(
      (key) => key.startsWith(login) && key.includes(':_'),
    );
    return context.addRegistry(['npm', 'yarn'], url, 'host', hasLogin);
  };

  const npmrc: Record<string, string> = {};
  for (const [key, value] of layers.flatMap(Object.entries)) {
    const url = REGISTRY_KEY.test(key) ? add(expand(value)) : undefined;
    if (url) npmrc[key] = url;
  }
  const berryRegistry =
    add(env.YARN_NPM_REGISTRY_SERVER) ??
    (projectBerry.registry ? undefined : (add(expand(berry.registry)) ?? npmrc.registry));
  return {
    npmrc,
    env: {
      npm_config_registry: fromEnv.registry ? npmrc.registry : undefined,
      YARN_REGISTRY: add(env.YARN_REGISTRY),
      YARN_NPM_REGISTRY_SERVER: berryRegistry?.replace(/\/$/, ''),
      YARN_UNSAFE_HTTP_WHITELIST: berryRegistry?.startsWith('http:')
        ? new URL(berryRegistry).hostname
        : undefined,
      COREPACK_NPM_REGISTRY: add(env.COREPACK_NPM_REGISTRY)?.replace(/\/$/, ''),
    },
    caFiles: layers.map((layer) => expand(layer.cafile)),
    proxy: { http: merged.proxy, https: merged['https-proxy'] ?? merged.proxy, noProxy: merged.noproxy },
  };
}

async function readYarnrc(folder: string): Promise<Record<string, unknown>> {
  const lines = (await readSettings(join(folder, '.yarnrc'))).matchAll(
    /^"?([^\s"#]+)"?[ \t]+"?([^\r\n"]+)/gm,
  );
  return Object.fromEntries(Array.from(lines, ([, key, value]) => [key, value]));
}

/** Reads the `.yarnrc.yml` of Yarn 2 and later, and returns its settings under npm's names. */
async function readBerry(folder: string): Promise<Record<string, unknown>> {
  const settings = await readStructured(join(folder, '.yarnrc.yml'), 'yaml');
  const scopes = Object.entries(asTable(settings.npmScopes));
  return {
    registry: settings.npmRegistryServer,
    cafile: settings.httpsCaFilePath ?? settings.caFilePath,
    proxy: settings.httpProxy,
    'https-proxy': settings.httpsProxy,
    ...Object.fromEntries(
      scopes.map(([scope, entry]) => [`@${scope}:registry`, asTable(entry).npmRegistryServer]),
    ),
  };
}
