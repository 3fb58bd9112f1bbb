/** One scripted model behind all four APIs, for programs that choose their own tools, prompts and ids. */
import { json } from 'node:stream/consumers';
import { mockServer, serverSentEvents } from './mock-server.js';

const KEY = 'sk-mock-for-agents-0123456789abcdefghij';

/** By API: how to tell its requests, and the events of a reply that is either `text` or a `tool` call. */
export const APIS = {
  anthropic: {
    path: /^\/v1\/messages$/,
    history: (body) => body.messages,
    events: ({ text, tool }, id, { model }) => [
      {
        type: 'message_start',
        message: {
          id,
          type: 'message',
          role: 'assistant',
          model,
          content: [],
          usage: { input_tokens: 100, output_tokens: 1 },
        },
      },
      {
        type: 'content_block_start',
        index: 0,
        content_block: tool
          ? { type: 'tool_use', id, name: tool.name, input: {} }
          : { type: 'text', text: '' },
      },
      {
        type: 'content_block_delta',
        index: 0,
        delta: tool
          ? { type: 'input_json_delta', partial_json: JSON.stringify(tool.input) }
          : { type: 'text_delta', text },
      },
      { type: 'content_block_stop', index: 0 },
      {
        type: 'message_delta',
        delta: { stop_reason: tool ? 'tool_use' : 'end_turn' },
        usage: { output_tokens: 10 },
      },
      { type: 'message_stop' },
    ],
  },
  responses: {
    path: /\/v1\/responses$/,
    history: (body) => body.input,
    events({ text, tool }, id, { model }) {
      const call = tool && {
        id: `fc_${id}`,
        call_id: id,
        name: tool.name,
        namespace: tool.namespace,
        status: 'completed',
      };
      const item = !tool
        ? {
            type: 'message',
            id: `msg_${id}`,
            role: 'assistant',
            content: [{ type: 'output_text', text, annotations: [] }],
          }
        : typeof tool.input === 'string'
          ? { ...call, type: 'custom_tool_call', input: tool.input }
          : { ...call, type: 'function_call', arguments: JSON.stringify(tool.input) };
      const response = { id: `resp_${id}`, created_at: 1, model };
      const usage = { input_tokens: 100, output_tokens: 10, total_tokens: 110 };
      return [
        { type: 'response.created', response },
        { type: 'response.output_item.added', output_index: 0, item: tool ? item : { ...item, content: [] } },
        ...(tool
          ? []
          : [
              {
                type: 'response.output_text.delta',
                item_id: item.id,
                output_index: 0,
                content_index: 0,
                delta: text,
              },
            ]),
        { type: 'response.output_item.done', output_index: 0, item },
        { type: 'response.completed', response: { ...response, status: 'completed', output: [item], usage } },
      ];
    },
  },
  chat: {
    path: /\/v1\/chat\/completions$/,
    history: (body) => body.messages,
    events({ text, tool }, id) {
      const call = tool && {
        index: 0,
        id,
        type: 'function',
        function: { name: tool.name, arguments: JSON.stringify(tool.input) },
      };
      const delta = { role: 'assistant', ...(tool ? { tool_calls: [call] } : { content: text }) };
      return [
        { id, choices: [{ index: 0, delta, finish_reason: tool ? 'tool_calls' : 'stop' }] },
        { id, choices: [], usage: { prompt_tokens: 100, completion_tokens: 10 } },
      ];
    },
  },
  gemini: {
    path: /^\/v1beta\/models\/[\w.-]+:streamGenerateContent\?alt=sse$/,
    history: (body) => body.contents,
    events({ text, tool }) {
      const part = tool
        ? { functionCall: { name: tool.name, args: tool.input }, thoughtSignature: 'c2ln' }
        : { text };
      return [
        {
          candidates: [{ content: { role: 'model', parts: [part] }, finishReason: 'STOP', index: 0 }],
          usageMetadata: { promptTokenCount: 100, candidatesTokenCount: 10, totalTokenCount: 110 },
        },
      ];
    },
  },
};

/**
 * `script` gets each request, and returns `{ text }` or `{ tool: { name, input } }`. A request's `history` is its
 * conversation as JSON. Every reply reads 100 tokens and writes 10.
 */
export async function mockForAgents(script) {
  const requests = [];
  const rejections = [];
  const server = await mockServer(async (incoming, response) => {
    try {
      const [api, { history, events }] = Object.entries(APIS).find(([, { path }]) =>
        path.test(incoming.url),
      ) ?? [undefined, {}];
      if (!api) throw new Error(`no route for ${incoming.url}`);
      const { headers, url } = incoming;
      const key =
        api === 'gemini' ? headers['x-goog-api-key'] : headers.authorization?.replace('Bearer ', '');
      if (key !== KEY) throw new Error(`the wrong key for ${url}`);
      const body = await json(incoming);
      const request = { api, url, body, history: JSON.stringify(history(body)) };
      const id = `call_${requests.push(request)}_${Date.now()}`;
      const reply = serverSentEvents(events(await script(request), id, body));
      response.writeHead(200, { 'content-type': 'text/event-stream' }).end(reply);
    } catch (error) {
      rejections.push(error.message);
      response
        .writeHead(error.status ?? 400, { 'content-type': 'application/json' })
        .end(JSON.stringify({ error: { message: error.message } }));
    }
  });
  const addresses = { ANTHROPIC: '', OPENAI: '/v1', COMPATIBLE: '/v1', GEMINI: '/v1beta/openai' };
  const env = Object.entries(addresses).flatMap(([name, path]) => [
    [`${name}_BASE_URL`, server.url + path],
    [`${name}_API_KEY`, KEY],
  ]);
  return { ...server, key: KEY, env: Object.fromEntries(env), requests, rejections };
}
