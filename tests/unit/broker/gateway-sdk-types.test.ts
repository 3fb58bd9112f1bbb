// After an SDK update, this fails for each field, kind, beta and model that is new. Read what it does, and then either
// allow it in src/broker/ or add it to a list here.
import { isDeepStrictEqual } from 'node:util';
import { expect, test } from 'vitest';
import { checkRequest, ENDPOINTS } from '../../../src/broker/gateway/request.js';
import { CHAT, gateway, MESSAGES, RESPONSES, UNLIMITED } from './mock-gateway.js';
import { partsOf, readType, wordsOf } from './sdk-types.js';

const words = (text) => text.match(/\S+/g);
const fields = (owner, names) => words(names).map((name) => `${owner}.${name}`);
const kinds = (places, names) =>
  words(places).flatMap((place) => words(names).map((name) => `${place}: ${name}`));

/** By the reason for refusing them. */
const ANTHROPIC_REFUSED = {
  'the provider runs it': [
    ...fields('request', 'container mcp_servers'),
    ...kinds(
      'tools definition',
      `advisor_20260301 code_execution_20250522 code_execution_20250825 code_execution_20260120 code_execution_20260521
       mcp_toolset tool_search_tool_bm25 tool_search_tool_bm25_20251119 tool_search_tool_regex
       tool_search_tool_regex_20251119 web_fetch_20250910 web_fetch_20260209 web_fetch_20260309 web_fetch_20260318
       web_search_20250305 web_search_20260209 web_search_20260318`,
    ),
  ],
  'it belongs to a tool that the provider runs': [
    ...kinds(
      'content',
      `advisor_tool_result bash_code_execution_tool_result code_execution_tool_result container_upload mcp_tool_listing
       mcp_tool_result mcp_tool_use server_tool_use text_editor_code_execution_tool_result tool_search_tool_result
       web_fetch_tool_result web_search_tool_result`,
    ),
    ...kinds('tool', 'mcp_tool_reference mcp_toolset_reference'),
    ...kinds('allowed_callers', 'code_execution_20250825 code_execution_20260120 code_execution_20260521'),
    ...kinds('caller', 'code_execution_20250825 code_execution_20260120'),
    'citations: web_search_result_location',
  ],
  'the provider fetches or keeps it': [
    ...kinds('source', 'url file'),
    ...fields('request', 'thread diagnostics'),
  ],
  'it changes the model, the price or who pays': [
    ...fields('request', 'billing_policy fallbacks fallback_credit_token inference_geo speed compaction'),
    'content: fallback',
  ],
  'the SDK sends it as a header': fields('request', 'betas user_profile_id workspace_id'),
  'the client runs it, but it has not been needed': [
    ...kinds('tools definition', 'browser_toolset_20260801 computer_toolset_20260801 wait_20261101'),
    'content: browser_state',
  ],
};

const OPENAI_REFUSED = {
  'the provider runs it': [
    ...fields('request', 'web_search_options moderation multi_agent'),
    ...kinds(
      'tools',
      `code_interpreter file_search image_generation mcp programmatic_tool_calling web_search web_search_2025_08_26
       web_search_preview web_search_preview_2025_03_11`,
    ),
  ],
  'the provider runs it unless its settings say otherwise': kinds('tools', 'shell tool_search'),
  'it belongs to such a tool': [
    ...kinds(
      'input',
      `agent_message code_interpreter_call file_search_call image_generation_call mcp_approval_request
       mcp_approval_response mcp_call mcp_list_tools multi_agent_call multi_agent_call_output program program_output
       shell_call shell_call_output tool_search_call tool_search_output web_search_call`,
    ),
    ...kinds(
      'tool_choice',
      `code_interpreter file_search image_generation mcp programmatic_tool_calling shell web_search_preview
       web_search_preview_2025_03_11`,
    ),
    ...kinds('annotations', 'container_file_citation file_citation file_path url_citation'),
    ...words(`additional_tools apply_patch_call apply_patch_call_output compaction compaction_trigger custom_tool_call
       custom_tool_call_output function_call function_call_output local_shell_call local_shell_call_output message
       reasoning`).map((item) => `${item}.agent`),
    'request.max_tool_calls',
    'allowed_callers: programmatic',
    'caller: program',
  ],
  'the provider fetches or keeps it': [
    ...fields('request', 'conversation previous_response_id prompt'),
    ...fields('input_file', 'file_id file_url'),
    'input_image.file_id',
    'file.file_id',
    'messages.audio',
    'input: item_reference',
    'store: true',
    'background: true',
  ],
  'it changes the price': [
    ...kinds('service_tier', 'priority scale'),
    ...fields('request', 'audio modalities prediction prompt_cache_options context_management'),
  ],
  'the SDK sends it as a header': ['request.betas'],
  'the client runs it, but it has not been needed': [
    ...fields('request', 'functions function_call'),
    ...kinds('tools', 'computer computer_use_preview'),
    ...kinds('tool_choice', 'computer computer_use computer_use_preview'),
    ...kinds('input', 'computer_call computer_call_output'),
  ],
};

const WITHHELD_BETAS = {
  'the provider runs or keeps something': `advisor-tool-2026-03-01 code-execution-2025-05-22 mcp-client-2025-04-04
    mcp-client-2025-11-20 mcp-client-2026-09-15 mcp-client-2026-11-21 mcp-tunnels-2026-06-22 message-threads-2026-08-12`,
  'it changes the model, the price or who pays': `fallback-credit-2026-06-01 fallback-credit-2026-07-01
    fast-mode-2026-02-01 server-side-fallback-2026-06-01 server-side-fallback-2026-07-01 user-profiles-2026-03-24
    user-profiles-2026-08-18 user-profiles-2026-09-04 user-profiles-billing-2026-10-01`,
  'it is for an API that is not served': `admin-ip-allowlist-2026-10-22 admin-user-sign-out-2026-10-08
    agent-memory-2026-07-22 analytics-usage-cost-2026-08-24 ce-claude-code-managed-settings-2026-10-06
    ce-connectors-2026-09-16 ce-plugins-2026-09-01 ce-project-tags-2026-10-09 dreaming-2026-04-21 efs-2026-10-01
    experimental-claude-tag-2026-10-21 google-managed-data-controls-2026-09-01 managed-agents-2026-04-01
    platform-efs-attestation-2026-11-05 spend-limit-reads-2026-09-26 telemetry-destinations-2026-08-11
    webhooks-2026-10-07`,
};

const SEARCH_MODELS = `gpt-4o-search-preview gpt-4o-search-preview-2025-03-11 gpt-4o-mini-search-preview
  gpt-4o-mini-search-preview-2025-03-11 o3-deep-research o3-deep-research-2025-06-26 o4-mini-deep-research
  o4-mini-deep-research-2025-06-26`;

function requestType(endpoint, file, name) {
  const [root] = readType(`${file}.d.ts`, name);
  return { endpoint, root };
}

const ANTHROPIC = ['resources', 'resources/beta'].flatMap((folder) => [
  requestType(MESSAGES, `@anthropic-ai/sdk/${folder}/messages/messages`, 'MessageCreateParamsBase'),
  requestType(
    `${MESSAGES}/count_tokens`,
    `@anthropic-ai/sdk/${folder}/messages/messages`,
    'MessageCountTokensParams',
  ),
]);
const OPENAI = [
  requestType(CHAT, 'openai/resources/chat/completions/completions', 'ChatCompletionCreateParamsBase'),
  requestType(RESPONSES, 'openai/resources/responses/responses', 'ResponseCreateParamsBase'),
  requestType(RESPONSES, 'openai/resources/beta/responses/responses', 'ResponseCreateParamsBase'),
];

const wordsIn = (types, field) => [
  ...new Set(types.flatMap(({ root }) => wordsOf(root.fields[field] ?? []))),
];

function partsFor(types, reasons) {
  const refused = new Set(Object.values(reasons).flat());
  const parts = types.flatMap(({ endpoint, root }) =>
    [...partsOf(root, (name) => refused.has(name))].map((part) => ({
      ...part,
      endpoint,
      isRefused: part.isInvented ?? refused.has(part.name),
    })),
  );
  return { parts, refused };
}

/** What is wrong with the gateway's answer to a part: the message of a refusal, or the body that went on. */
function faultOf({ name, path, body, isRefused }, { message, sent }) {
  if (!isRefused) return message ?? (isDeepStrictEqual(sent, body) ? [] : `${path} was changed`);
  return message?.includes(`refuses ${path}`) ? [] : `${name ?? path} must be refused at ${path}: ${message}`;
}

const PROVIDERS = [
  ['Anthropic', partsFor(ANTHROPIC, ANTHROPIC_REFUSED)],
  ['OpenAI', partsFor(OPENAI, OPENAI_REFUSED)],
];

test.each(PROVIDERS)(
  "all that %s's SDK can send passes unchanged, or is listed and refused",
  (_, { parts, refused }) => {
    const faults = parts.flatMap((part) => {
      try {
        return faultOf(part, { sent: checkRequest(ENDPOINTS.get(part.endpoint), JSON.stringify(part.body)) });
      } catch ({ message }) {
        return faultOf(part, { message });
      }
    });
    expect([...new Set(faults)]).toEqual([]);

    const found = new Set(parts.map(({ name }) => name));
    expect(
      [...refused].filter((name) => !found.has(name)),
      'listed, but not in the SDK',
    ).toEqual([]);
  },
);

test.each(PROVIDERS)(
  "of the kinds in %s's SDK, only the allowed ones reach the provider",
  async (_, { parts }) => {
    await using api = await gateway(undefined, UNLIMITED);
    const distinct = new Map(parts.map((part) => [`${part.endpoint} ${part.name}`, part]));
    const faults = [];
    for (const part of [...distinct.values()].filter(({ isKind }) => isKind)) {
      const { error } = await (await api.post(part.endpoint, part.body)).json();
      const sent = api.requests.pop()?.body;
      expect(sent === undefined, part.name).toBe(part.isRefused);
      const body = part.endpoint === RESPONSES ? { ...part.body, store: false } : part.body;
      faults.push(faultOf({ ...part, body }, { message: error?.message, sent }));
    }
    expect(faults.flat()).toEqual([]);
  },
);

test('each beta of the SDK goes on, or is listed and withheld', async () => {
  await using api = await gateway();
  const betas = wordsIn(ANTHROPIC, 'betas');
  await api.post(MESSAGES, {}, { headers: { 'anthropic-beta': betas.join(', ') } });
  const sent = api.requests[0].headers['anthropic-beta'].split(',');
  expect(betas.filter((beta) => !sent.includes(beta)).sort()).toEqual(
    words(Object.values(WITHHELD_BETAS).join(' ')).sort(),
  );
});

test('each model of the SDKs is served, or is listed and refused', async () => {
  await using api = await gateway(undefined, UNLIMITED);
  const models = wordsIn([...ANTHROPIC, ...OPENAI], 'model');
  for (const model of models) await api.post(model.startsWith('claude') ? MESSAGES : CHAT, { model });
  const served = api.requests.map(({ body }) => body.model);
  expect(models.filter((model) => !served.includes(model)).sort()).toEqual(words(SEARCH_MODELS).sort());
});
