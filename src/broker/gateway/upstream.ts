// The provider's end of the gateway: where a checked call goes, and with which credentials.
import { EnvironmentError } from '../../core/errors.js';
import { remember } from '../../core/memoize.js';
import { findAccess } from '../providers/access.js';
import { openConnection } from '../providers/connection.js';
import { providerNamed } from '../providers/models.js';
import { type Access, CallFailure } from '../providers/provider.js';
import type { CallBody, CheckedHeaders, Endpoint } from './request.js';

export interface Upstream {
  name: string;
  key?: string;
  /** Throws if the provider refuses the credentials. */
  send(endpoint: Endpoint, body: CallBody, call: CheckedHeaders & { signal: AbortSignal }): Promise<Response>;
}

/** Kept, so that calls share connections and a cloud's tokens. */
const upstreams = new WeakMap<object, Map<string, Promise<Upstream>>>();

export function openUpstream(name: string, env: Record<string, string>): Promise<Upstream> {
  return remember(
    remember(upstreams, env, () => new Map()),
    name,
    () => connect(name, env),
  );
}

async function connect(name: string, env: Record<string, string>): Promise<Upstream> {
  const provider = providerNamed(name);
  const access = findAccess(provider, env);
  const requestOptions = await openConnection(access.baseUrl, env);
  const relay = await provider.cloud?.relay?.(access, env);
  const account = name === 'openai' && {
    'openai-organization': env.OPENAI_ORG_ID,
    'openai-project': env.OPENAI_PROJECT_ID,
  };

  const post: Upstream['send'] = async ({ api, path }, body, { signal, headers: checked }) => {
    // The client decides how long it waits.
    const options = requestOptions({ signal, silenceMs: 0 });
    const chosen = Object.entries({ ...checked, ...account }).filter((entry): entry is [string, string] =>
      Boolean(entry[1]),
    );
    const headers = Object.fromEntries(chosen);
    if (relay) return relay(path, body, { ...options, headers });

    const isGoogles = api === 'gemini';
    // Gemini's address is that of its copy of OpenAI's API, which is below its own.
    const base = access.baseUrl.replace(isGoogles ? /(\/openai)?\/*$/ : /\/+$/, '');
    return fetch(base + path.replace('MODEL', body.model), {
      method: 'POST',
      headers: { 'content-type': 'application/json', ...headers, ...(await keyHeaders(access, isGoogles)) },
      body: JSON.stringify(isGoogles ? { ...body, model: undefined } : body),
      redirect: 'error',
      signal,
      ...options.fetchOptions,
    });
  };

  async function send(...call: Parameters<Upstream['send']>): Promise<Response> {
    const answer = await post(...call).catch((error: unknown) => {
      if (error instanceof CallFailure && error.kind === 'key') return undefined;
      throw error;
    });
    if (answer && !(await refusesKey(answer))) return answer;
    // The body of such an answer can quote part of the key, so it is not relayed.
    await answer?.body?.cancel();
    throw new EnvironmentError(
      `${name} at ${new URL(access.baseUrl).host} refused the key. Check ${access.keyName} and what it may use.`,
    );
  }
  return { name, key: access.key, send };
}

async function keyHeaders(
  { key: given, keyName, token }: Access,
  isGoogles: boolean,
): Promise<Record<string, string>> {
  const key = given ?? (await token?.());
  if (key === undefined) return {};
  if (isGoogles) return { 'x-goog-api-key': key };
  // Older versions of Anthropic's API look for the key in a header of their own.
  return { authorization: `Bearer ${key}`, ...(keyName === 'ANTHROPIC_API_KEY' && { 'x-api-key': key }) };
}

/** Google answers a wrong key with 400. */
async function refusesKey(answer: Response): Promise<boolean> {
  return (
    answer.status === 401 ||
    (answer.status === 400 && (await answer.clone().text()).includes('"API_KEY_INVALID"'))
  );
}
