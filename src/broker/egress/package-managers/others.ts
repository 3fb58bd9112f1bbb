/** Reads the settings of Cargo, Go, apt, RubyGems and Maven. */
import { join } from 'node:path';
import {
  asTable,
  type EcosystemSettings,
  readMatching,
  readSettings,
  readStructured,
  type SettingsContext,
} from './settings.js';

export async function readCargoSettings(context: SettingsContext): Promise<EcosystemSettings> {
  const config = await readStructured(
    join(context.env.CARGO_HOME ?? join(context.home, '.cargo'), 'config.toml'),
    'toml',
  );
  const add = (index: unknown): string | undefined => {
    const [, sparse = '', address] = /^(sparse\+)?(.*)/.exec(String(index)) ?? [];
    const url = context.addRegistry(['crates'], address, 'host');
    return url && sparse + url;
  };
  const env: EcosystemSettings['env'] = {};
  for (const source of Object.values(asTable(config.source))) add(asTable(source).registry);
  for (const [name, registry] of Object.entries(asTable(config.registries)))
    env[`CARGO_REGISTRIES_${name.toUpperCase().replace(/\W/g, '_')}_INDEX`] = add(asTable(registry).index);
  for (const [name, index] of Object.entries(context.env))
    if (/^CARGO_REGISTRIES_\w+_INDEX$/.test(name)) env[name] = add(index);
  return { env, caFiles: [asTable(config.http).cainfo] };
}

export async function readGoSettings(context: SettingsContext): Promise<EcosystemSettings> {
  const saved = await readSettings(context.env.GOENV ?? join(context.configHome, 'go/env'));
  const list = context.env.GOPROXY || /^GOPROXY=(.*)/m.exec(saved)?.[1];
  const GOPROXY = list?.replace(
    /[^,|]+/g,
    (entry) => context.addRegistry(['go'], entry, 'host') ?? (entry === 'direct' ? entry : 'off'),
  );
  return { env: { GOPROXY } };
}

/** A sandbox may reach this machine's mirrors of apt, RubyGems and Maven, but its image keeps its own settings. */
export async function readMirrors(context: SettingsContext): Promise<EcosystemSettings> {
  const apt = [
    await readSettings('/etc/apt/sources.list'),
    ...(await readMatching('/etc/apt/sources.list.d', /\.(list|sources)$/)),
  ];
  const found = {
    debian: apt.join('\n').match(/^(deb|URIs:).*/gm),
    rubygems: (await readSettings(join(context.home, '.gemrc'))).match(/^\s*- .*/gm),
    maven: (await readSettings(join(context.home, '.m2/settings.xml')))
      .replace(/<!--[^]*?-->/g, '')
      .match(/<url>[^<]*/g),
  };
  for (const preset of ['debian', 'rubygems', 'maven'] as const)
    for (const url of found[preset]?.join(' ').match(/https?:\/\/[^\s"']+/g) ?? [])
      context.addRegistry([preset], url, 'host');
  return { env: {} };
}
