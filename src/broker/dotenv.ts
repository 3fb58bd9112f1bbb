import { readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { UsageError } from '../core/errors.js';
import { decodeText } from '../core/text.js';
import { ADDRESS_ORIGIN_PREFIX, noteAddressOrigin } from './providers/access.js';
import { PROVIDERS } from './providers/catalog.js';

const MAX_FILE_BYTES = 1024 * 1024;
/** The parser takes quadratic time for a run of blank lines. */
const LONG_BLANK = /(?<!\s)\s{1000}/;

/**
 * Settings that steer the host's own connections and programs. `.env` never supplies them, even if `passEnv` names
 * them.
 */
const HOST_SETTING =
  /^(.*_PROXY|PATH|HOME|TMPDIR|NODE_(OPTIONS|PATH|EXTRA_CA_CERTS|TLS_.*)|(LD|DYLD|SSL_CERT|DOCKER|CONTAINER|GIT|XDG|NPM_CONFIG|YARN|PIP|UV)_.*)$/i;

/**
 * The process's environment, with gaps filled from the project's `.env`. That file comes with the repository, so it
 * supplies only provider settings, `ORCHEX_*` and `extraNames`, and cannot choose where the user's own key is sent.
 */
export async function loadEnvironment(
  root: string,
  env: NodeJS.ProcessEnv,
  extraNames: readonly string[] = [],
): Promise<Record<string, string>> {
  const path = join(root, '.env');
  const providerNames = PROVIDERS.flatMap(({ keyNames, baseUrlName }) => [...keyNames, baseUrlName]);
  const isAllowed = (name: string): boolean =>
    providerNames.includes(name) ||
    name.startsWith('ORCHEX_') ||
    (extraNames.includes(name) && !HOST_SETTING.test(name));
  // CI systems turn a missing secret into an empty variable.
  const isSet = (name: string): boolean => !providerNames.includes(name) || Boolean(env[name]?.trim());

  const fromFile = Object.fromEntries(
    Object.entries(await readSettings(path)).filter(
      ([name]) => isAllowed(name) && !name.startsWith(ADDRESS_ORIGIN_PREFIX),
    ),
  );
  const fromProcess = Object.fromEntries(
    Object.entries(env).filter(
      (entry): entry is [string, string] => entry[1] !== undefined && isSet(entry[0]),
    ),
  );

  for (const { keyNames, headersName, baseUrlName, cloud } of PROVIDERS) {
    if (fromFile[baseUrlName]?.trim() && !fromProcess[baseUrlName]) {
      const ownKey = [...keyNames, headersName].find(
        (name) => name && fromProcess[name] && fromProcess[name] !== fromFile[name],
      );
      // Without a key of the file's own, a cloud would get the machine's credentials.
      const refusedFor =
        ownKey ?? (keyNames.some((name) => fromFile[name]?.trim()) ? undefined : cloud?.credentials);
      // The file's base URL may be meant for the project's own code. So it is only noted here, and the error comes if a
      // run uses this provider.
      // A cloud's address stays, since `passEnv` may name it.
      if (ownKey && !cloud) delete fromFile[baseUrlName];
      noteAddressOrigin(fromProcess, baseUrlName, refusedFor);
    }
    // The user's token must also win over a key that the file holds under another name.
    if (keyNames.some((name) => fromProcess[name])) for (const name of keyNames) delete fromFile[name];
  }
  return { ...fromFile, ...fromProcess };
}

async function readSettings(path: string): Promise<Record<string, string>> {
  let bytes: Buffer;
  try {
    const stats = await stat(path);
    // Python projects often keep a virtual environment in a folder of this name.
    if (!stats.isFile()) return {};
    if (stats.size > MAX_FILE_BYTES) throw new Error('it is larger than 1 MiB');
    bytes = await readFile(path);
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    if (code === 'ENOENT') return {};
    throw new UsageError(`Cannot read ${path}: ${message}. Fix the file or move it away.`);
  }
  const text = decodeText(bytes, path);
  if (LONG_BLANK.test(text))
    throw new UsageError(`Cannot read ${path}: it has 1000 blank lines or spaces in a row. Remove them.`);
  // Node 20's own parseEnv loses the setting that follows an indented comment or a stray line.
  const { parse } = await import('dotenv');
  return parse(text);
}
