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
  const { baseUrlName, cloud } = provider;
  const { refusedFor } = addressOrigin(env, baseUrlName);
  if (refusedFor && cloud)
    throw new EnvironmentError(
      `The project's .env sets ${baseUrlName}, and a project's file may not choose where your credentials are sent. ` +
        `If you trust that address, export ${baseUrlName} yourself.`,
    );
  if (refusedFor) {
    throw new EnvironmentError(
      `The project's .env sets ${baseUrlName}, but ${refusedFor} comes from your environment, and a project's file may not ` +
        `choose where your key is sent. If you trust that address, export ${baseUrlName} yourself. ` +
        `Otherwise remove it from the file, or unset ${refusedFor} to use a key from the file.`,
    );
  }

  const keyName =
    provider.keyNames.find((name) => env[name]?.trim()) ?? cloud?.credentials ?? provider.keyNames[0]!;
  const key = env[keyName]?.trim() || undefined;
  if (!key && !provider.isSelfHosted && !cloud) {
    throw new EnvironmentError(
      `No key for ${provider.name}. Set ${provider.keyNames[0]} in the environment or in the project's .env file.`,
    );
  }
  if (key && !/^[\x21-\x7e]+$/.test(key)) {
    throw new EnvironmentError(
      `${keyName} holds a space, a line break or a character that no key has, such as a curly quote. Copy the key again.`,
    );
  }

  const region = regionOf(provider, env);
  const baseUrl =
    env[baseUrlName]?.trim() || (region && cloud!.region!.address(region)) || provider.defaultBaseUrl || '';
  const url = URL.parse(baseUrl);
  if (!url || !['http:', 'https:'].includes(url.protocol) || url.username || url.password) {
    throw new EnvironmentError(
      `${baseUrlName} must be an http or https address without a user name or password, such as ${provider.defaultBaseUrl ?? (cloud ? 'the endpoint of your resource' : 'http://127.0.0.1:8000/v1')}.`,
    );
  }
  const withPath = provider.rootPath && url.pathname === '/' ? url.origin + provider.rootPath : baseUrl;
  return {
    keyName,
    key,
    baseUrl: withPath,
    ...(region && { region }),
    ...(!key && cloud?.token && { token: cloud.token }),
  };
}

function regionOf({ name, cloud }: Provider, env: Record<string, string>): string | undefined {
  if (!cloud?.region) return undefined;
  const { names } = cloud.region;
  const region = names.map((each) => env[each]?.trim()).find(Boolean) ?? cloud.region.default;
  // It becomes part of a host name.
  if (region && /^[a-z][a-z0-9-]{1,40}$/.test(region)) return region;
  throw new EnvironmentError(
    `${name} needs the name of a region, in lower case. Set ${names[0]} in the environment.`,
  );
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
