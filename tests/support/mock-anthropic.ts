import { text as readText } from 'node:stream/consumers';
import { blocksOf, checkRequest, fingerprint, prefixesOf } from './mock-anthropic-rules.js';
import { mockServer, scriptedReply, serverSentEvents } from './mock-server.js';

export interface MockReply {
  text?: string;
  thinking?: string;
  redactedThinking?: boolean;
  tools?: { name: string; input?: unknown }[];
  /** The API's stop reason. Default: `tool_use` with tools, else `end_turn`. */
  stop?: string;
  /** The explanation that goes with `stop: 'refusal'`. */
  explanation?: string;
  /** Replaces the simulated counts. `input` leaves out cached tokens, and counts not given are 0. */
  usage?: { input?: number; output?: number; cacheRead?: number; cacheWrite?: number };
  /** Without a status, the error arrives in the middle of a 200 reply. `retryAfter` is in seconds. */
  error?: { status?: number; type?: string; message?: string; code?: string; retryAfter?: number | string };
  /** Breaks the socket halfway, or ends the response cleanly there. */
  drop?: 'mid-stream' | 'early-end';
  /** Sends half the reply and then nothing. */
  hang?: boolean;
}

export interface MockRequest {
  body: any;
  headers: Record<string, unknown>;
  model: string;
  system: string;
  toolNames: string[];
  firstUserText: string;
  lastUserText: string;
  /** The number of assistant messages so far: 0 in a conversation's first request. */
  turn: number;
  lastToolResults: { name: string; output: string; isError: boolean }[];
}

/** A string is a reply of just that text. A list is served in the order of arrival, one reply a request. */
type Scripted = MockReply | string;
export type MockScript =
  Scripted[] | ((request: MockRequest) => Scripted | undefined | Promise<Scripted | undefined>);

const KEY = 'sk-ant-mock-0123456789abcdefghij';

/**
 * The Messages API on loopback, as strict as the real one.
 *
 *     await using mock = await mockAnthropic([{ tools: [{ name: 'bash', input: { command: 'ls' } }] }, 'Done.']);
 *     await using shared = await mockAnthropic(({ firstUserText, turn }) => scripts[nameIn(firstUserText)][turn]);
 *
 * `requests` holds the accepted requests. `rejections` says why the others were refused, and also where
 * the script threw or had no reply left.
 */
export async function mockAnthropic(script: MockScript) {
  const requests: MockRequest[] = [];
  const rejections: string[] = [];
  const cache = new Set<string>();
  const paused = new Set<string>();

  async function answer(incoming, response) {
    const body = checkRequest(incoming, await readText(incoming), { key: KEY, paused });
    const request = describeRequest(body, incoming.headers);
    const reply: MockReply = await scriptedReply(script, requests.push(request), request);
    if (reply.error?.status) return sendError(response, reply.error);

    const history = prefixesOf(body).at(-1).hash;
    if (reply.stop === 'pause_turn') paused.add(history);
    const content = contentOf(reply, history);
    const simulated = { ...useCache(body, cache), output: Math.ceil(JSON.stringify(content).length / 4) };
    const events = eventsOf(reply, content, body.model, reply.usage ?? simulated);

    const isBroken = reply.error || reply.drop || reply.hang;
    const sent = isBroken ? events.slice(0, Math.ceil(events.length / 2)) : events;
    if (reply.error) sent.push(errorBody(reply.error));
    const bytes = Buffer.from(serverSentEvents(sent));
    response.writeHead(200, { 'content-type': 'text/event-stream' });
    // The pieces end anywhere, also inside a line or a character.
    for (const piece of piecesOf(bytes, 61)) {
      if (response.destroyed) return;
      await new Promise((written) => response.write(piece, written));
    }
    if (reply.drop === 'mid-stream') response.destroy();
    else if (!reply.hang) response.end();
  }

  const server = await mockServer((incoming, response) => {
    answer(incoming, response).catch((error) => {
      if (response.destroyed) return;
      rejections.push(error.message);
      if (response.headersSent) response.destroy();
      else sendError(response, { status: error.status ?? 400, message: error.message });
    });
  });
  const direct = [process.env.no_proxy ?? process.env.NO_PROXY, '127.0.0.1'].filter(Boolean).join(',');

  return {
    ...server,
    key: KEY,
    env: { ANTHROPIC_BASE_URL: server.url, ANTHROPIC_API_KEY: KEY, no_proxy: direct },
    requests,
    rejections,
  };
}

function describeRequest(body, headers): MockRequest {
  const textOf = (content) =>
    blocksOf(content)
      .filter((block) => block.type === 'text')
      .map((block) => block.text)
      .join('\n');
  const users = body.messages.filter(({ role }) => role === 'user');
  const calls = blocksOf(body.messages.at(-2)?.content);
  return {
    body,
    headers,
    model: body.model,
    system: textOf(body.system),
    toolNames: (body.tools ?? []).map(({ name }) => name),
    firstUserText: textOf(users[0].content),
    lastUserText: textOf(users.at(-1).content),
    turn: body.messages.length - users.length,
    lastToolResults: blocksOf(body.messages.at(-1).content)
      .filter((block) => block.type === 'tool_result')
      .map((block) => ({
        name: calls.find(({ id }) => id === block.tool_use_id).name,
        output: textOf(block.content),
        isError: block.is_error ?? false,
      })),
  };
}

/** Signatures and ids follow from the history, so a conversation can resume against another mock. */
function contentOf({ thinking, redactedThinking, text, tools = [] }: MockReply, history: string) {
  return [
    thinking !== undefined && { type: 'thinking', thinking, signature: fingerprint([history, thinking]) },
    redactedThinking && { type: 'redacted_thinking', data: fingerprint([history]) },
    text !== undefined && { type: 'text', text, citations: null },
    ...tools.map(({ name, input = {} }, index) => ({
      type: 'tool_use',
      id: `toolu_${fingerprint([history, index])}`,
      name,
      input,
      caller: { type: 'direct' },
    })),
  ].filter(Boolean);
}

/** A breakpoint stores its prefix, and finds a stored one up to 20 blocks back. Any length is cached. */
function useCache(body, cache: Set<string>) {
  const prefixes = prefixesOf(body);
  const marks = prefixes.flatMap(({ block }, index) => (block.cache_control ? [index] : []));
  const reachable = marks.flatMap((mark) => prefixes.slice(Math.max(0, mark - 20), mark + 1));
  const hits = reachable.filter(({ hash }) => cache.has(body.model + hash));
  for (const mark of marks) cache.add(body.model + prefixes[mark].hash);
  const cacheRead = Math.max(0, ...hits.map(({ tokens }) => tokens));
  const cached = prefixes[marks.at(-1)]?.tokens ?? 0;
  return { input: prefixes.at(-1).tokens - cached, cacheRead, cacheWrite: cached - cacheRead };
}

function eventsOf(reply: MockReply, content, model: string, counts: MockReply['usage']) {
  const usage = {
    input_tokens: counts.input ?? 0,
    cache_read_input_tokens: counts.cacheRead ?? 0,
    cache_creation_input_tokens: counts.cacheWrite ?? 0,
    output_tokens: 1,
  };
  const stop = reply.stop ?? (reply.tools?.length ? 'tool_use' : 'end_turn');
  const details =
    stop === 'refusal' ? { type: 'refusal', category: null, explanation: reply.explanation ?? null } : null;
  return [
    {
      type: 'message_start',
      message: {
        id: 'msg_mock',
        type: 'message',
        role: 'assistant',
        model,
        content: [],
        stop_reason: null,
        usage,
      },
    },
    { type: 'ping' },
    ...content.flatMap((block, index) => {
      const { start, deltas } = splitBlock(block);
      return [
        { type: 'content_block_start', index, content_block: { ...block, ...start } },
        ...deltas.map((delta) => ({ type: 'content_block_delta', index, delta })),
        { type: 'content_block_stop', index },
      ];
    }),
    {
      type: 'message_delta',
      delta: { stop_reason: stop, stop_sequence: null, stop_details: details },
      usage: { output_tokens: counts.output ?? 0 },
    },
    { type: 'message_stop' },
  ];
}

function splitBlock(block) {
  const deltas = (type, field, text) =>
    piecesOf([...text], 12).map((piece) => ({ type, [field]: piece.join('') }));
  switch (block.type) {
    case 'text':
      return { start: { text: '' }, deltas: deltas('text_delta', 'text', block.text) };
    case 'tool_use':
      return {
        start: { input: {} },
        deltas: deltas('input_json_delta', 'partial_json', JSON.stringify(block.input)),
      };
    case 'thinking':
      return {
        start: { thinking: '', signature: '' },
        deltas: [
          ...deltas('thinking_delta', 'thinking', block.thinking),
          { type: 'signature_delta', signature: block.signature },
        ],
      };
    default:
      return { start: {}, deltas: [] };
  }
}

/** At most 200 pieces, so that a large reply stays quick. */
function piecesOf(whole, smallest: number) {
  const size = Math.max(smallest, Math.ceil(whole.length / 200));
  return Array.from({ length: Math.ceil(whole.length / size) }, (_, index) =>
    whole.slice(index * size, (index + 1) * size),
  );
}

const ERROR_TYPES = {
  400: 'invalid_request_error',
  401: 'authentication_error',
  402: 'billing_error',
  403: 'permission_error',
  404: 'not_found_error',
  413: 'request_too_large',
  429: 'rate_limit_error',
  529: 'overloaded_error',
};

function errorBody({
  status,
  type = ERROR_TYPES[status] ?? 'api_error',
  message = type,
  code,
}: MockReply['error']) {
  return { type: 'error', error: { type, message, ...(code && { details: { error_code: code } }) } };
}

function sendError(response, error: MockReply['error']) {
  if (error.retryAfter !== undefined) response.setHeader('retry-after', error.retryAfter);
  response
    .writeHead(error.status, { 'content-type': 'application/json' })
    .end(JSON.stringify(errorBody(error)));
}
