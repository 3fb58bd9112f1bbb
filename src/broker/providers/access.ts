/** Finds a provider's key and address, and keeps a project's `.env` from redirecting the user's key. */
import { EnvironmentError } from '../../core/errors.js';
import type { Access, Provider } from './provider.js';

/**
 * Starts the name of a setting that marks an address as coming from the project's `.env`, which cannot set such
 * a name.
 */
export const ADDRESS_ORIGIN_PREFIX = 'ORCHEX_ORIGIN_OF_';
const FROM_FILE = '.env';

/** Errors name the variable and never show its value. */
export function findAccess(provider: Provider, env: Record<string, string>): Access {
  const { baseUrlName } = provider;
  const { refusedFor } = addressOrigin(env, baseUrlName);
  if (refusedFor) {
    throw new EnvironmentError(
      `The project's .env sets ${baseUrlName}, but ${refusedFor} comes from your environment, and a project's file may not ` +
        `choose where your key is sent. If you trust that address, export ${baseUrlName} yourself. ` +
        `Otherwise remove it from the file, or unset ${refusedFor} to use a key from the file.`,
    );
  }

  const keyName = provider.keyNames.find((name) => env[name]?.trim()) ?? provider.keyNames[0];
  const key = env[keyName]?.trim() || undefined;
  if (!key && !provider.isSelfHosted) {
    throw new EnvironmentError(
      `No key for ${provider.name}. Set ${provider.keyNames[0]} in the environment or in the project's .env file.`,
    );
  }
  if (key && !/^[\x21-\x7e]+$/.test(key)) {
    throw new EnvironmentError(
      `${keyName} holds a space, a line break or a character that no key has, such as a curly quote. Copy the key again.`,
    );
  }

  const baseUrl = env[baseUrlName]?.trim() || provider.defaultBaseUrl || '';
  const url = URL.parse(baseUrl);
  if (!url || !['http:', 'https:'].includes(url.protocol) || url.username || url.password) {
    throw new EnvironmentError(
      `${baseUrlName} must be an http or https address without a user name or password, such as ${provider.defaultBaseUrl ?? 'http://127.0.0.1:8000/v1'}.`,
    );
  }
  return { keyName, key, baseUrl };
}

/** `refusedFor` names the user's own credential that must not go to the file's address. */
export function noteAddressOrigin(
  env: Record<string, string>,
  baseUrlName: string,
  refusedFor?: string,
): void {
  env[ADDRESS_ORIGIN_PREFIX + baseUrlName] = refusedFor ?? FROM_FILE;
}

export function addressOrigin(
  env: Record<string, string>,
  baseUrlName: string,
): { isFromFile: boolean; refusedFor?: string } {
  const mark = env[ADDRESS_ORIGIN_PREFIX + baseUrlName];
  return mark === FROM_FILE ? { isFromFile: true } : { isFromFile: false, refusedFor: mark };
}
