import { join } from 'node:path';
import { type EcosystemSettings, readSettings, type SettingsContext } from './settings.js';

/** Patterns of the modules that skip the proxy or the checksum database. */
const MODULE_PATTERNS = ['GOPRIVATE', 'GONOPROXY', 'GONOSUMDB', 'GOINSECURE'];

/** Reads Go's variables, and the file that `go env -w` writes. */
export async function readGoSettings(context: SettingsContext): Promise<EcosystemSettings> {
  const { env, home, configHome } = context;
  const folder = process.platform === 'darwin' ? join(home, 'Library/Application Support') : configHome;
  const saved = await readSettings(env.GOENV ?? join(folder, 'go/env'));
  const setting = (name: string): string | undefined =>
    env[name] || new RegExp(`^${name}=(.*)`, 'm').exec(saved)?.[1];
  const add = (url: string): string | undefined => context.addRegistry(['go'], url, 'host');

  return {
    env: {
      ...Object.fromEntries(MODULE_PATTERNS.map((name) => [name, setting(name)])),
      GOPROXY: setting('GOPROXY')?.replace(/[^,|]+/g, (entry) => {
        // Go reads an entry that has a dot and no scheme as HTTPS.
        const url = /^[^/]+\.[^/]*[^:/](\/|$)/.test(entry) ? `https://${entry.trim()}` : entry;
        return add(url) ?? (entry.trim() === 'direct' ? 'direct' : 'off');
      }),
      // A name, a public key, and perhaps a URL.
      GOSUMDB: setting('GOSUMDB')?.replace(/\s+(\S.*)/, (_, url: string) => ` ${add(url) ?? ''}`),
    },
  };
}
