import { join } from 'node:path';
import {
  asTable,
  type EcosystemSettings,
  readMatching,
  readSettings,
  readStructured,
  type SettingsContext,
  splitWords,
} from './settings.js';

/** Reads the settings of pip and uv. If only one of them is configured, the other gets its indexes. */
export async function readPythonSettings(context: SettingsContext): Promise<EcosystemSettings> {
  const { configHome, env } = context;
  const add = (urls: unknown): string | undefined =>
    splitWords(urls)
      .flatMap((url) => context.addRegistry(['pypi'], url.replace(/^[\w-]+=/, ''), 'host') ?? [])
      .join(' ') || undefined;

  const pip = await readPip(context);
  const uv = uvIndexes({
    ...(await readStructured('/etc/uv/uv.toml', 'toml')),
    ...(await readStructured(env.UV_CONFIG_FILE ?? join(configHome, 'uv/uv.toml'), 'toml')),
  });
  const pipIndex = add(pip['index-url']);
  const pipExtra = add(pip['extra-index-url']);
  const uvIndex = add(env.UV_DEFAULT_INDEX ?? env.UV_INDEX_URL ?? uv.main);
  const uvExtra = add([env.UV_INDEX, env.UV_EXTRA_INDEX_URL, ...uv.extra]);
  const links = add(pip['find-links']);
  const plainHosts = splitWords([pipIndex ?? uvIndex, pipExtra ?? uvExtra, links])
    .filter((url) => url.startsWith('http:'))
    .map((url) => new URL(url).host);
  await addProjectIndexes(context);
  return {
    env: {
      PIP_INDEX_URL: pipIndex ?? uvIndex,
      PIP_EXTRA_INDEX_URL: pipExtra ?? uvExtra,
      PIP_FIND_LINKS: links,
      PIP_TRUSTED_HOST: [...plainHosts, ...splitWords(pip['trusted-host'])].join(' '),
      UV_DEFAULT_INDEX: uvIndex ?? pipIndex,
      UV_INDEX: uvExtra ?? pipExtra,
    },
    caFiles: [pip.cert],
    proxy: { http: pip.proxy, https: pip.proxy },
  };
}

async function readPip({ home, configHome, env }: SettingsContext): Promise<Record<string, string>> {
  const folders = [
    '/etc/xdg/pip',
    '/etc',
    join(home, '.pip'),
    join(home, 'Library/Application Support/pip'),
    join(configHome, 'pip'),
  ];
  const paths = [...folders.map((folder) => join(folder, 'pip.conf')), env.PIP_CONFIG_FILE];
  const texts = env.PIP_CONFIG_FILE === '/dev/null' ? [] : await Promise.all(paths.map(readSettings));
  const sections: Record<'global' | 'install', Record<string, string>> = { global: {}, install: {} };
  const keyOf = (name: string): string => name.toLowerCase().replaceAll('_', '-');
  let section: Record<string, string> = {};
  // Python's dialect of INI: `:` also assigns, and an indented line continues the value.
  const text = texts.join('\n').replace(/^\s*[#;].*/gm, '');
  for (const line of text.replace(/\r?\n[ \t]+(?![\w-]+\s*=)/g, ' ').split('\n')) {
    const name = /^\[(.*)\]/.exec(line)?.[1];
    const [, key, value] = /^\s*([\w-]+)\s*[=:](.*)/.exec(line) ?? [];
    if (name) section = name === 'global' || name === 'install' ? sections[name] : {};
    else if (key && value) section[keyOf(key)] = value.trim();
  }
  const settings = { ...sections.global, ...sections.install };
  for (const [name, value] of Object.entries(env))
    if (name.startsWith('PIP_') && value) settings[keyOf(name.slice(4))] = value;
  return settings;
}

function uvIndexes(settings: Record<string, unknown>): { main: unknown; extra: unknown[] } {
  const indexes = Object.values(asTable(settings.index)).map(asTable);
  return {
    main:
      indexes.find((index) => index.default)?.url ??
      settings['index-url'] ??
      asTable(settings.pip)['index-url'],
    extra: [
      ...indexes.filter((index) => !index.default).map((index) => index.url),
      ...splitWords(settings['extra-index-url']),
    ],
  };
}

async function addProjectIndexes(context: SettingsContext): Promise<void> {
  const { root } = context;
  const pyproject = await readStructured(join(root, 'pyproject.toml'), 'toml');
  const uvToml = await readStructured(join(root, 'uv.toml'), 'toml');
  const uv = [asTable(asTable(pyproject.tool).uv), uvToml].map(uvIndexes);
  const requirements = (await readMatching(root, /requirements.*\.txt$/)).join('\n');
  const options = requirements.matchAll(/^(?:-i|-f|--(?:extra-)?index-url|--find-links)[ =]+(\S+)/gm);
  for (const url of uv.flatMap(({ main, extra }) => [main, ...extra]))
    context.addRegistry(['pypi'], url, 'project');
  for (const [, url] of options) context.addRegistry(['pypi'], url, 'project');
}
