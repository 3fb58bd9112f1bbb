import { join } from 'node:path';
import { type Credentials, passwordCredentials } from '../logins/login.js';
import { readSettings, type SettingsContext } from './settings.js';

/** The logins that pip, uv, Poetry and Go share, by machine. The `default` entry is left out, since it fits any host. */
export async function readNetrc({ env, home }: SettingsContext): Promise<Map<string, Credentials>> {
  const text = await readSettings(env.NETRC ?? join(home, '.netrc'));
  // A macro runs to the next empty line.
  const bare = text.replace(/\r/g, '').replace(/^[ \t]*(#.*|macdef\b.*(\n.+)*)/gm, '');
  const words = Array.from(bare.matchAll(/"((?:\\.|[^"\\])*)"|\S+/g), ([word, quoted]) =>
    quoted === undefined ? word : quoted.replace(/\\(.)/g, '$1'),
  );

  const entries: Record<string, string | undefined>[] = [];
  for (let at = 0; at < words.length; at++) {
    const word = words[at]!;
    if (word === 'machine' || word === 'default') entries.unshift({});
    if (entries[0] && /^(machine|login|password|account)$/.test(word)) entries[0][word] = words[++at];
  }
  // The list is in reverse, so that a machine's first entry counts.
  return new Map(
    entries.flatMap(({ machine, login = '', password = '' }) =>
      machine && (login || password) ? [[machine.toLowerCase(), passwordCredentials(login, password)]] : [],
    ),
  );
}
