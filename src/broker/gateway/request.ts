// Which requests the gateway accepts from a sandbox, and how it rewrites them for the provider.
export const GATEWAY_PROVIDERS = ['anthropic', 'openai'] as const;
type GatewayProvider = (typeof GATEWAY_PROVIDERS)[number];

export interface Endpoint {
  provider: GatewayProvider;
  /** Follows the provider's base URL. */
  path: string;
  /** The only fields allowed. One that a provider adds later could make it fetch a URL, or cost more. */
  fields: string[];
  /** The fields that limit the output, the preferred one first. Empty for an endpoint that costs nothing. */
  caps: string[];
}

const MESSAGES =
  'model messages system tools tool_choice max_tokens stream metadata stop_sequences temperature top_k top_p ' +
  'thinking output_config output_format cache_control context_management service_tier';
const OPENAI =
  'model tools tool_choice parallel_tool_calls stream stream_options store metadata temperature top_p top_logprobs ' +
  'user safety_identifier prompt_cache_key prompt_cache_retention service_tier';
const CHAT = `${OPENAI} messages max_tokens max_completion_tokens n stop seed frequency_penalty presence_penalty logit_bias logprobs reasoning_effort response_format verbosity`;
const RESPONSES = `${OPENAI} input instructions max_output_tokens include reasoning text truncation background`;

const endpoint = (provider: GatewayProvider, path: string, fields: string, ...caps: string[]): Endpoint => ({
  provider,
  path,
  fields: fields.split(' '),
  caps,
});

/** By the path that a client in the sandbox asks for. */
export const ENDPOINTS: ReadonlyMap<string, Endpoint> = new Map([
  ['/anthropic/v1/messages', endpoint('anthropic', '/v1/messages', MESSAGES, 'max_tokens')],
  ['/anthropic/v1/messages/count_tokens', endpoint('anthropic', '/v1/messages/count_tokens', MESSAGES)],
  [
    '/openai/v1/chat/completions',
    endpoint('openai', '/chat/completions', CHAT, 'max_completion_tokens', 'max_tokens'),
  ],
  ['/openai/v1/responses', endpoint('openai', '/responses', RESPONSES, 'max_output_tokens')],
]);

const MAX_DEPTH = 32;
const MIN_THINKING_TOKENS = 1024;
const CLIENT_TOOL = /^(custom|function|local_shell|apply_patch|(bash|text_editor|computer|memory)_\d{8})$/;
const INLINE_SOURCE = /^(base64|text|content)$/;
const LIST_PRICE_TIER = /^(auto|default|flex|standard_only)$/;
/** These fields hold the client's own data, which the provider does not act on, so they are not searched. */
const OPAQUE = ['input_schema', 'input_examples', 'parameters', 'schema', 'metadata'];

export type JsonObject = Record<string, unknown>;
export type CallBody = JsonObject & { model: string };

/** The gateway answers with this HTTP error. The sandbox keeps running. */
export class GatewayRefusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

/** Parses a request, and refuses one that has the provider fetch, run or keep anything for the sandbox. */
export function checkRequest({ fields, caps }: Endpoint, text: string): CallBody {
  const body = parseObject(text);
  const { model } = body;
  if (typeof model !== 'string' || !/^[\w.:@/-]{1,200}$/.test(model))
    throw new GatewayRefusal(400, 'The body must be a JSON object that names a `model`.');
  for (const field of Object.keys(body))
    if (!fields.includes(field)) refuse(`the field ${JSON.stringify(field.slice(0, 60))}`);
  if (body.store || body.background) refuse('stored or background responses');
  if ((body.n ?? 1) !== 1) refuse('a request for several replies');
  if (!LIST_PRICE_TIER.test(String(body.service_tier ?? 'auto')))
    refuse('a service tier above the list price');
  if (typeof (body.stream ?? false) !== 'boolean') refuse('a `stream` that is neither true nor false');
  for (const cap of caps.map((name) => body[name] ?? 1))
    if (!Number.isSafeInteger(cap) || (cap as number) < 1)
      refuse('an output limit that is not a positive whole number');
  if (Array.isArray(body.input))
    for (const { type, role } of body.input.map(objectOf))
      if (type === 'item_reference' || !(type ?? role)) refuse('references to stored items');
  checkPart(body, 0);
  return { ...body, model };
}

function checkPart(value: unknown, depth: number): void {
  if (depth > MAX_DEPTH) refuse(`a body that nests more than ${MAX_DEPTH} levels`);
  const part = objectOf(value);
  for (const [name, item] of Object.entries(part)) {
    if (item === null || OPAQUE.includes(name) || (name === 'input' && part.type === 'tool_use')) continue;
    if (refersToRemoteContent(name, item)) refuse('URLs or stored files as content. Send the data itself');
    if (name === 'tools' && !(Array.isArray(item) && item.every(isClientTool)))
      refuse('tools that the provider runs, such as web search and MCP. Turn them off in the client');
    checkPart(item, depth + 1);
  }
}

function isClientTool(tool: unknown): boolean {
  return CLIENT_TOOL.test(String(objectOf(tool).type ?? 'custom'));
}

function refersToRemoteContent(name: string, item: unknown): boolean {
  if (name === 'file_id') return true;
  if (name === 'source') return typeof item === 'object' && !INLINE_SOURCE.test(String(objectOf(item).type));
  if (name === 'file_data') return /^\s*[a-z][\w+.-]*:\/\//i.test(String(item));
  if (!name.endsWith('_url')) return false;
  const url = typeof item === 'string' ? item : objectOf(item).url;
  return typeof url !== 'string' || !url.startsWith('data:');
}

/** The body for the provider: capped, not stored, and with usage in its reply. */
export function outgoingBody({ path, caps }: Endpoint, original: CallBody, maxTokens = Infinity): CallBody {
  const body = { ...original };
  // Responses are stored unless the request says otherwise.
  if (path === '/responses') body.store = false;
  if (path === '/chat/completions' && body.stream)
    body.stream_options = { ...objectOf(body.stream_options), include_usage: true };
  if (maxTokens === Infinity) return body;

  const given = caps.filter((name) => typeof body[name] === 'number');
  for (const name of given.length > 0 ? given : caps.slice(0, 1))
    body[name] = Math.min(Number(body[name] ?? maxTokens), maxTokens);
  // The API requires the thinking budget to be less than the output limit.
  const thinking = objectOf(body.thinking);
  if (Number(thinking.budget_tokens) >= maxTokens)
    body.thinking =
      maxTokens > MIN_THINKING_TOKENS ? { ...thinking, budget_tokens: maxTokens - 1 } : undefined;
  return body;
}

function refuse(what: string): never {
  throw new GatewayRefusal(400, `The model gateway does not pass ${what}.`);
}

/** The value if it is an object, else an empty one. */
export function objectOf(value: unknown): JsonObject {
  return typeof value === 'object' && value !== null ? (value as JsonObject) : {};
}

export function parseObject(text: string): JsonObject {
  try {
    return objectOf(JSON.parse(text));
  } catch {
    return {};
  }
}
