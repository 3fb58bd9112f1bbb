/** What the two adapters on OpenAI's SDK share: the client, the meaning of its errors, and tool calls as text. */
import OpenAI, { APIError } from 'openai';
import { MAX_TIMER_MS } from '../../protocol/command.js';
import type { ModelReply, ToolResult } from '../../protocol/model.js';
import {
  connectionFailure,
  contextFullReply,
  kindOfStatus,
  retryAfterMs,
  sendable,
} from './adapter-parts.js';
import { openConnection, type RequestOptions } from './connection.js';
import { type Access, CallFailure } from './provider.js';

/** An error in the middle of a reply has a code or a type, but no status. */
const STATUS_OF_CODE = new Map([
  ['invalid_request_error', 400],
  ['invalid_prompt', 400],
  ['context_length_exceeded', 400],
  ['invalid_api_key', 401],
  ['model_not_found', 404],
  ['rate_limit_exceeded', 429],
  ['server_is_overloaded', 529],
]);
/** Matched by code, because Gemini words a temporary rate limit just as OpenAI words an empty account. */
const SPENT = /\b(insufficient_quota|billing_hard_limit_reached|billing_not_active)\b/;
const BAD_KEY = /API_KEY_INVALID|API key (not valid|expired)|pass a valid API key/i;
const UNKNOWN_MODEL = /model_not_found|model not exist/i;
const OVERFLOW =
  /context_length_exceeded|maximum (context|model) length|exceeds? (the )?(available )?context|input token count.*exceeds|prompt (is )?too long/i;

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
  { key, token, baseUrl }: Access,
  env: Record<string, string>,
  isOpenAi: boolean,
): Promise<{ client: OpenAI; requestOptions: RequestOptions }> {
  const openAiHeaders = isOpenAi ? [] : (process.env.OPENAI_CUSTOM_HEADERS?.match(/^[^:\n]+(?=:)/gm) ?? []);
  const client = new Client({
    // The SDK requires a key, but the authorization header below decides what is sent.
    apiKey: token ?? key ?? 'none',
    adminAPIKey: null,
    organization: (isOpenAi && env.OPENAI_ORG_ID) || null,
    project: (isOpenAi && env.OPENAI_PROJECT_ID) || null,
    defaultHeaders: {
      ...Object.fromEntries(openAiHeaders.map((name) => [name.trim().toLowerCase(), null])),
      ...(!token && { authorization: key ? `Bearer ${key}` : null }),
    },
    baseURL: baseUrl,
    maxRetries: 0,
    logLevel: 'off',
    timeout: MAX_TIMER_MS,
  });
  return { client, requestOptions: await openConnection(baseUrl, env) };
}

/** Makes a call, and turns the SDK's errors into a `CallFailure` or a reply that says the context is full. */
export async function callApi(call: () => Promise<ModelReply>): Promise<ModelReply> {
  try {
    return await call();
  } catch (error) {
    if (isContextOverflow(error)) return contextFullReply();
    throw toFailure(error);
  }
}

function isContextOverflow(error: unknown): boolean {
  if (!(error instanceof APIError)) return false;
  return error.status === 413 || (statusOf(error) !== 429 && OVERFLOW.test(bodyOf(error)));
}

function toFailure(error: unknown): CallFailure {
  if (error instanceof CallFailure) return error;
  if (error instanceof Error && error.cause instanceof CallFailure) return error.cause;
  if (!(error instanceof APIError) || !(error.status ?? error.error)) return connectionFailure(error);
  const body = bodyOf(error);
  let kind = kindOfStatus(statusOf(error), body);
  if (SPENT.test(body)) kind = 'billing';
  else if (kind === 'rejected' && BAD_KEY.test(body)) kind = 'key';
  else if (kind === 'rejected' && UNKNOWN_MODEL.test(body)) kind = 'unknown_model';
  // Gemini puts the wait in the body.
  const seconds = /"retryDelay":"([\d.]+)s"/.exec(body)?.[1];
  return new CallFailure(
    kind,
    error.message,
    retryAfterMs(error.headers) ?? (Number(seconds) * 1000 || undefined),
  );
}

function statusOf({ status, code, type }: APIError): number {
  if (status) return status;
  if (/^[45]\d\d$/.test(String(code))) return Number(code);
  return STATUS_OF_CODE.get(code ?? '') ?? STATUS_OF_CODE.get(type ?? '') ?? 500;
}

function bodyOf({ error, message }: APIError): string {
  return error ? JSON.stringify(error) : message;
}

/** Arguments that are not JSON stay text, so the tool refuses them and the model can try again. */
export function parseArguments(text: string): unknown {
  try {
    return JSON.parse(text.trim() || '{}');
  } catch {
    return text;
  }
}

/** Servers refuse a history whose arguments are not an object. */
export function argumentsText(input: unknown): string {
  return JSON.stringify(typeof input === 'object' && input !== null && !Array.isArray(input) ? input : {});
}

/** OpenAI's APIs have no flag for a failed tool call, so the text says it. */
export function resultText({ output, isError }: ToolResult): string {
  return `${isError ? 'Error: ' : ''}${sendable(output)}`;
}
