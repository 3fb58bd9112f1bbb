export const GATEWAY_PROVIDERS = ['anthropic', 'openai'] as const;
type GatewayProvider = (typeof GATEWAY_PROVIDERS)[number];

export interface Endpoint {
  provider: GatewayProvider;
  /** Follows the provider's base URL. */
  path: string;
  /** Every field that may pass. A field that a provider adds later could reach out, or cost more. */
  fields: string[];
  /** The fields that cap the output, the preferred one first. None where a call is free. */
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
