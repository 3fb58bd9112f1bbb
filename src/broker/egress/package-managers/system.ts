import { join } from 'node:path';
import { type EcosystemSettings, readMatching, readSettings, type SettingsContext } from './settings.js';

/** A sandbox may reach this machine's mirrors of apt and RubyGems, but its image keeps its own settings. */
export async function readSystemMirrors(context: SettingsContext): Promise<EcosystemSettings> {
  const apt = [
    await readSettings('/etc/apt/sources.list'),
    ...(await readMatching('/etc/apt/sources.list.d', /\.(list|sources)$/)),
  ];
  const found = {
    debian: apt.join('\n').match(/^(deb|URIs:).*/gm),
    rubygems: (await readSettings(join(context.home, '.gemrc'))).match(/^\s*- .*/gm),
  };
  for (const preset of ['debian', 'rubygems'] as const)
    for (const url of found[preset]?.join(' ').match(/https?:\/\/[^\s"']+/g) ?? [])
      context.addRegistry([preset], url, 'host');
  return { env: {} };
}
