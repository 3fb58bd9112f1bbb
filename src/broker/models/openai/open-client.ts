import OpenAI, { type APIError, type ClientOptions } from 'openai';
import type { Access } from '../provider.js';
import { isDirect, proxyDispatcher } from '../proxy-dispatcher.js';

/** The SDK keeps only a body's `error` field. Gemini wraps its body in a list, and vLLM may have no such field. */
class Client extends OpenAI {
  protected override makeStatusError(
    status: number,
    body: object | undefined,
    message: string | undefined,
    headers: Headers,
  ): APIError {
    const first: unknown = Array.isArray(body) ? body[0] : body;
    const isWrapped = typeof first === 'object' && first !== null && 'error' in first;
    return super.makeStatusError(status, isWrapped ? first : { error: first }, message, headers);
  }
}

/** The SDK fills what it is not given from OPENAI_* in process.env. None of that may reach another provider. */
export async function openClient(
  { key, baseUrl }: Access,
  env: Record<string, string>,
  isOpenAi: boolean,
): Promise<OpenAI> {
  const dispatcher = isDirect(baseUrl) ? undefined : await proxyDispatcher(env);
  const unwanted = isOpenAi ? [] : (process.env.OPENAI_CUSTOM_HEADERS?.match(/^[^:\n]+(?=:)/gm) ?? []);
  return new Client({
    // It insists on a key. The header below decides what is sent.
    apiKey: key ?? 'none',
    adminAPIKey: null,
    organization: (isOpenAi && env.OPENAI_ORG_ID) || null,
    project: (isOpenAi && env.OPENAI_PROJECT_ID) || null,
    defaultHeaders: {
      ...Object.fromEntries(unwanted.map((name) => [name.trim().toLowerCase(), null])),
      authorization: key ? `Bearer ${key}` : null,
    },
    baseURL: baseUrl,
    maxRetries: 0,
    logLevel: 'off',
    fetchOptions: dispatcher && ({ dispatcher } as unknown as ClientOptions['fetchOptions']),
  });
}
