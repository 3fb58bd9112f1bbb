import { join } from 'node:path';
import { asTable, type EcosystemSettings, readStructured, type SettingsContext } from './settings.js';

/** Cargo reads `.cargo/config.toml` in every folder above its own, so this one applies without replacing the image's. */
const CONFIG_FILE = '/.cargo/config.toml';

type Source = { registry?: string; 'replace-with'?: string };

/** Reads Cargo's named registries and its source replacement. */
export async function readCargoSettings(context: SettingsContext): Promise<EcosystemSettings> {
  const folder = context.env.CARGO_HOME ?? join(context.home, '.cargo');
  const config = {
    ...(await readStructured(join(folder, 'config.toml'), 'toml')),
    ...(await readStructured(join(folder, 'config'), 'toml')),
  };
  const add = (index: unknown): string | undefined => {
    const [, sparse = '', address] = /^(sparse\+)?(.*)/.exec(String(index)) ?? [];
    const url = context.addRegistry(['crates'], address, 'host');
    return url && sparse + url;
  };

  const env: EcosystemSettings['env'] = {};
  for (const [name, index] of Object.entries(context.env))
    if (/^CARGO_REGISTRIES_\w+_INDEX$/.test(name)) env[name] = add(index);
  const registries = new Map<string, string>();
  for (const [name, registry] of Object.entries(asTable(config.registries))) {
    const index = (env[variableOf(name, 'INDEX')] ??= add(asTable(registry).index));
    if (index) registries.set(name, index);
  }
  const sources = new Map<string, Source>();
  for (const [name, source] of Object.entries(asTable(config.source))) {
    const { registry, 'replace-with': other } = asTable(source);
    sources.set(name, {
      registry: add(registry),
      'replace-with': typeof other === 'string' ? other : undefined,
    });
  }

  // A source that ends in a folder on this machine is of no use in a sandbox.
  const endsInRegistry = (name: string, steps = 0): boolean => {
    const { registry, 'replace-with': other } = sources.get(name) ?? {};
    if (other !== undefined) return steps < sources.size && endsInRegistry(other, steps + 1);
    return Boolean(registry ?? env[variableOf(name, 'INDEX')]);
  };
  const tables = [
    ...[...registries].map(([name, index]) => table('registries', name, { index })),
    ...[...sources]
      .filter(([name, { registry }]) => (registry || name === 'crates-io') && endsInRegistry(name))
      .map(([name, source]) => table('source', name, source)),
  ];
  return { env, files: { [CONFIG_FILE]: tables.join('\n') }, caFiles: [asTable(config.http).cainfo] };
}

function variableOf(registry: string, key: string): string {
  return `CARGO_REGISTRIES_${registry.toUpperCase().replace(/\W/g, '_')}_${key}`;
}

function table(kind: string, name: string, values: Record<string, string | undefined>): string {
  const lines = Object.entries(values).flatMap(([key, value]) =>
    value === undefined ? [] : `${key} = ${JSON.stringify(value)}\n`,
  );
  return `[${kind}.${JSON.stringify(name)}]\n${lines.join('')}`;
}
