import Anthropic from '@anthropic-ai/sdk';
import OpenAI from 'openai';
import { expect, test } from 'vitest';
import { checkModel, checkRequest, ENDPOINTS } from '../../../src/broker/gateway/request.js';
import { parseManifest } from '../../../src/manifest/loader.js';
import { tempProject } from '../../support/temp-project.js';
import { CHAT, content, gateway, MESSAGES, RESPONSES, UNLIMITED } from './mock-gateway.js';

const LINK = 'https://example.invalid/a';
const PNG = 'data:image/png;base64,AAAA';
const input = (part) => ({ input: [{ role: 'user', content: [part] }] });
const addition = (definition) => ({ type: 'tool_addition', tool: { type: 'tool_definition', definition } });
const nested = (levels) => `${'['.repeat(levels)}${']'.repeat(levels)}`;

test('a refusal names the field and what to do, to the client and to the user', async () => {
  await using api = await gateway();
  const answer = await api.post(
    MESSAGES,
    content(addition({ type: 'web_fetch_20250910', name: 'web_fetch' })),
  );
  const message =
    'The model gateway refuses messages[0].content[0].tool.definition.type: "web_fetch_20250910" is not known to stay ' +
    "inside the sandbox. Use only tools that the client runs, and turn off the provider's web search, code execution and MCP.";
  expect([answer.status, (await answer.json()).error.message]).toEqual([400, message]);
  expect(api.events).toEqual([{ type: 'notice', level: 'warning', message }]);
  expect(api.requests).toEqual([]);
});

test.each(
  [
    // What other servers add to these APIs.
    ['plugins', CHAT, { plugins: [{ id: 'web' }] }],
    ['models', CHAT, { models: ['perplexity/sonar'] }],
    ['extra_body', CHAT, { extra_body: { google: { tools: [{ url_context: {} }] } } }],
    ['tools[0].type', CHAT, { tools: [{ type: 'openrouter:web_search' }] }],
    ['tools[0].googleSearch', CHAT, { tools: [{ googleSearch: {} }] }],
    [
      'tools[0].url_context',
      CHAT,
      { tools: [{ type: 'function', function: { name: 'a' }, url_context: {} }] },
    ],
    ['messages[0].content[0].document_url', CHAT, content({ type: 'document_url', document_url: LINK })],
    ['messages[0].images', CHAT, { messages: [{ role: 'user', images: [LINK] }] }],
    [
      'tool_choice.tools[0].type',
      RESPONSES,
      { tool_choice: { type: 'allowed_tools', tools: [{ type: 'mcp' }] } },
    ],
    // An address in the place of data.
    [
      'messages[0].content[0].input_audio.data',
      CHAT,
      content({ type: 'input_audio', input_audio: { data: LINK } }),
    ],
    [
      'messages[0].content[0].file.file_data',
      CHAT,
      content({ type: 'file', file: { file_data: `\0${LINK}` } }),
    ],
    ['messages[0].content[0].image_url', CHAT, content({ type: 'image_url', image_url: `data:,${LINK}` })],
    [
      'messages[0].content[0].video_url.url',
      CHAT,
      content({ type: 'video_url', video_url: { url: 'host/a' } }),
    ],
    [
      'input[0].content[0].image_url',
      RESPONSES,
      input({ type: 'input_image', image_url: `${PNG}\n${LINK}` }),
    ],
    [
      'messages[0].content[0].source.data',
      MESSAGES,
      content({ type: 'image', source: { type: 'base64', data: LINK } }),
    ],
    ['messages[0].content[0].source', MESSAGES, content({ type: 'image', source: LINK })],
    // Stored items.
    ['input[0]', RESPONSES, { input: [{ type: null, id: 'msg_1' }] }],
    ['input[0]', RESPONSES, { input: [{ type: 'message', role: 'user', id: 'msg_1' }] }],
    ['input[0]', RESPONSES, { input: [{ type: 'reasoning', id: 'rs_1', summary: [], content: [] }] }],
    // What another parser could read in another way.
    ['tools[0].Type', MESSAGES, { tools: [{ name: 'a', Type: 'web_search_20250305' }] }],
    ['tools[0].type', RESPONSES, { tools: [{ type: 'Function' }] }],
    ['tools[0].type', RESPONSES, { tools: [{ type: ['function'] }] }],
    ['tools[0].type', RESPONSES, { tools: [{ type: 'constructor' }] }],
    ['["toolſ"]', CHAT, { toolſ: [{ type: 'web_search' }] }],
    ['tools[0]["type\\u0000"]', MESSAGES, { tools: [{ 'type\0': 'web_search_20250305' }] }],
    ['tools', MESSAGES, { tools: '[{"type":"web_search_20250305"}]' }],
    ['tools[0]', MESSAGES, { tools: [[{ type: 'web_search_20250305' }]] }],
    ['messages[0].content', MESSAGES, { messages: [{ content: addition({ name: 'a' }) }] }],
    ['service_tier', CHAT, { service_tier: ['auto'] }],
    ['user', CHAT, { user: { plugins: [] } }],
    ['__proto__', CHAT, '{"model":"m","__proto__":{"plugins":[]}}'],
    [
      'tools[0].type',
      MESSAGES,
      '{"model":"m","tools":[{"type":"custom","\\u0074ype":"web_search_20250305"}]}',
    ],
    // The name of a field that holds the user's data protects nothing in another place.
    ['messages[0].content[0].metadata', MESSAGES, content({ type: 'text', metadata: { url: LINK } })],
    ['metadata', CHAT, `{"model":"m","metadata":${nested(100_000)}}`],
  ].map(([field, path, body]) => ({ field, path, body })),
)('refuses $field at $path', async ({ field, path, body }) => {
  await using api = await gateway();
  const answer = await api.post(path, body);
  expect([answer.status, api.requests]).toEqual([400, []]);
  expect((await answer.json()).error.message).toContain(`refuses ${field}: `);
});

test('quotes a name briefly, and as text', async () => {
  await using api = await gateway();
  await api.post(CHAT, { [`\u009b\u202e${'x'.repeat(1e6)}`]: 1 });
  expect(api.events[0].message).toMatch(/^The model gateway refuses \["\\u009b\\u202ex{78}…"\]: /);
});

test('sends what it checked: no repeated key, no unknown null, no query string and no other header', async () => {
  await using api = await gateway(undefined, UNLIMITED);
  const body = '{"model":"m","tools":[{"type":"web_search"}],"tools":[{"googleSearch":null}],"plugins":null}';
  const headers = { 'openai-beta': 'responses_multi_agent=v1', 'anthropic-beta': 'effort-2025-11-24' };
  await api.post(`${CHAT}?plugins=web`, body, { headers });

  const [sent] = api.requests;
  const checked = { model: 'm', tools: [{}] };
  expect([sent.path, sent.body]).toEqual(['/provider/chat/completions', checked]);
  expect(Number(sent.headers['content-length'])).toBe(JSON.stringify(checked).length);
  expect(Object.keys(sent.headers).filter((name) => name in headers)).toEqual([]);
});

test('leaves out unknown betas, and names them if the provider then rejects the call', async () => {
  const statuses = [200, 400];
  await using api = await gateway((response) => response.writeHead(statuses.shift()).end('{}'), UNLIMITED);
  const headers = { 'anthropic-beta': 'web-fetch-2025-09-10, effort-2025-11-24,Context-1m-2025-08-07' };
  const notices = () => api.events.filter(({ type }) => type === 'notice').map(({ message }) => message);

  await api.post(MESSAGES, {}, { headers });
  expect([api.requests[0].headers['anthropic-beta'], notices()]).toEqual(['effort-2025-11-24', []]);
  await api.post(MESSAGES, {}, { headers });
  expect(notices()).toEqual([expect.stringContaining(': web-fetch-2025-09-10, Context-1m-2025-08-07.')]);
});

test('refuses an unknown version of the API', async () => {
  await using api = await gateway();
  const answer = await api.post(MESSAGES, {}, { headers: { 'anthropic-version': '2099-01-01' } });
  expect([answer.status, api.requests]).toEqual([400, []]);
  expect((await answer.json()).error.message).toContain('the header anthropic-version');
});

/** It looks like everything that is refused elsewhere. */
const OWN = {
  type: 'web_search',
  url: LINK,
  file_id: 'a',
  source: { type: 'url' },
  tools: [{ type: 'mcp' }],
};
const SCHEMA = { type: 'object', properties: { ...OWN, image_url: { default: LINK } } };
const cache_control = { type: 'ephemeral', ttl: '1h', scope: 'global' };

test("Anthropic's SDK sends an agent's turn, with the user's data and Claude Code's additions, unchanged", async () => {
  await using api = await gateway(undefined, UNLIMITED);
  const betas = ['claude-code-20250219', 'mid-conversation-tool-changes-2026-07-01'];
  const body = {
    model: 'claude-opus-5-6',
    max_tokens: 1000,
    system: [{ type: 'text', text: LINK, cache_control }],
    tools: [{ name: 'WebFetch', input_schema: SCHEMA, input_examples: [OWN], defer_loading: true }],
    messages: [
      {
        role: 'system',
        content: [addition({ name: 'b', input_schema: SCHEMA })],
        output_config: { timing: { now: 'x' } },
      },
      { role: 'assistant', content: [{ type: 'tool_use', id: 'a', name: 'WebFetch', input: OWN }] },
      { role: 'user', content: [{ type: 'tool_result', tool_use_id: 'a', content: JSON.stringify(OWN) }] },
    ],
    output_config: { format: { type: 'json_schema', schema: SCHEMA } },
  };
  await new Anthropic({ baseURL: `${api.url}/anthropic`, apiKey: 'a' }).beta.messages.create({
    ...body,
    betas,
  });
  expect(api.requests[0].body).toEqual(body);
  expect(api.requests[0].headers['anthropic-beta']).toBe(betas.join(','));
});

test("OpenAI's SDK sends back a parsed reply, with the user's data and other servers' thinking", async () => {
  await using api = await gateway(undefined, UNLIMITED);
  const client = new OpenAI({ baseURL: `${api.url}/openai/v1`, apiKey: 'a' });
  const call = { name: 'a', arguments: JSON.stringify(OWN) };
  const chat = (parsed) => ({
    model: 'gpt-6.3-astra',
    tools: [{ type: 'function', function: { name: 'a', parameters: SCHEMA }, cache_control }],
    messages: [
      {
        role: 'assistant',
        content: null,
        reasoning_content: 'Hm.',
        reasoning_details: [{ type: 'reasoning.encrypted', data: 'AAAA' }],
        tool_calls: [
          {
            type: 'function',
            function: { ...call, parsed_arguments: parsed },
            extra_content: { google: { thought_signature: 'AAAA' } },
          },
        ],
        parsed,
      },
    ],
  });
  const response = (parsed) => ({
    model: 'gpt-6.3-astra',
    store: false,
    input: [
      {
        type: 'additional_tools',
        role: 'developer',
        tools: [{ type: 'function', name: 'a', parameters: SCHEMA }],
      },
      { type: 'function_call', ...call, parsed_arguments: parsed },
      { type: 'local_shell_call', action: { type: 'exec', env: { file_id: 'a', proxy_url: LINK } } },
    ],
  });
  await client.chat.completions.create(chat(OWN));
  await client.responses.create(response(OWN)).asResponse();
  expect(api.requests.map(({ body }) => body)).toEqual([chat(), response()]);
});

test('passes an image that fills the body', () => {
  const body = input({ type: 'input_image', image_url: PNG + 'AAAA'.repeat(4_000_000) });
  expect(() => checkRequest(ENDPOINTS.get(RESPONSES), JSON.stringify({ model: 'm', ...body }))).not.toThrow();
});

test.each([
  'gpt-5-search-api',
  'GPT-4o-Search-Preview',
  'openai/gpt-5.2:online',
  'qwen/qwen3:free:online',
  'qwen/qwen3@preset/mine',
  'openrouter/auto',
  'perplexity/r1',
  'sonar-pro',
  'groq/compound-mini',
  'deep-research-pro-preview',
  'ft:gpt-4o-search-preview:acme::a1',
])('refuses the model %s, even if the manifest names it', async (model) => {
  await using api = await gateway(undefined, { spender: { ...UNLIMITED.spender, model } });
  for (const path of [MESSAGES, CHAT, RESPONSES])
    expect((await (await api.post(path, { model })).json()).error.message).toContain('may use the web');
  expect(api.requests).toEqual([]);
});

test.each([
  'anthropic/claude-sonnet-4.5:nitro',
  'openrouter/openai/gpt-oss-120b',
  'claude-opus-4-5@20251101',
  'ft:gpt-4.1-mini-2025-04-14:acme:search:a1',
  'NousResearch/Hermes-4-70B',
  'qwen3-coder:30b',
])("serves %s from a server of the user's choice", async (model) => {
  await using api = await gateway();
  expect((await api.post(CHAT, { model })).status).toBe(200);
});

test.each([
  [undefined, 400],
  ['gpt-7-other', 400],
  ['gpt-7-scout', 200],
  ['openai/gpt-7-scout', 200],
])("an unreviewed model, where the manifest's is %s, gets %i", async (model, status) => {
  using project = tempProject({});
  const streams = { a: { owns: ['a'], commands: ['true'], sandbox: { modelGateway: true }, model } };
  const { manifest } = await parseManifest({ feature: 'a', streams }, { root: project.root });
  await using api = await gateway(undefined, { spender: manifest.streams[0] });
  expect((await api.post(CHAT, { model: 'gpt-7-scout' })).status).toBe(status);
});

test.each([{}, { OPENAI_BASE_URL: ' https://API.openai.com/v1/' }])(
  "at the provider's own address, with %j, a model of no known family must be named in the manifest",
  (env) => {
    const id = { provider: 'openai', model: 'scout-1' };
    expect(() => checkModel(id, env)).toThrow("name it as the stream's `model`");
    expect(() => checkModel(id, env, 'scout-1')).not.toThrow();
  },
);
