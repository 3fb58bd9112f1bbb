/** A login that this machine's package managers hold, and the addresses that it is good for. */
import type { Target } from '../target.js';

/** A password such as `password` or `changeit` occurs in ordinary files, so it counts only beside its user name. */
const ORDINARY_WORD = /^[a-z]{0,12}$/i;

/** For the clients that ask a private registry for nothing unless they have a token. The broker replaces it. */
export const PLACEHOLDER_TOKEN = 'added-by-the-broker';

export type LoginPreset = 'npm' | 'pypi' | 'crates' | 'go' | 'maven';

export interface Credentials {
  /** With lower-case names. */
  headers: Record<string, string>;
  secrets: string[];
}

/** The host and port are those that a sandbox uses. */
export interface Login extends Target, Credentials {
  preset: LoginPreset;
  protocol: string;
  /** The name on the registry's certificate. It differs from `host` for a registry on loopback. */
  hostname: string;
  /** The path that packages are looked up under, and the one that their files may be under. Both end in a slash. */
  indexPath: string;
  filesPath: string;
  /** Where the user can change it, such as `~/.npmrc`. */
  source: string;
}

export function passwordCredentials(username: string, password: string): Credentials {
  const pair = `${username}:${password}`;
  // Some registries take a token as the user name.
  const secret = ['', 'x-oauth-basic'].includes(password) ? username : password;
  return {
    headers: { authorization: `Basic ${Buffer.from(pair).toString('base64')}` },
    secrets: ORDINARY_WORD.test(secret) ? [pair] : [pair, secret],
  };
}

/** For a header whose value is a token, perhaps after a scheme such as `Bearer`. */
export function tokenCredentials(value: string, header = 'authorization'): Credentials {
  const [, scheme, token = value] = /^(\w+) +(\S+)$/.exec(value) ?? [];
  const [username, ...password] = /^basic$/i.test(scheme ?? '')
    ? Buffer.from(token, 'base64').toString().split(':')
    : [];
  const decoded = password.length > 0 ? passwordCredentials(username!, password.join(':')).secrets : [];
  return { headers: { [header.toLowerCase()]: value }, secrets: [token, ...decoded] };
}

export function urlCredentials({ username, password }: URL): Credentials | undefined {
  const decode = (text: string): string => Buffer.from(unescape(text), 'latin1').toString();
  return username || password ? passwordCredentials(decode(username), decode(password)) : undefined;
}

export function asFolder(path: string): string {
  return path.replace(/\/?$/, '/');
}
