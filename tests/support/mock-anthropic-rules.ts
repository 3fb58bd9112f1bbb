import { createHash } from 'node:crypto';

const VERSION = '2026-10-21';
const CURRENT_MODEL =
  /^claude-((sonnet|opus|haiku)-5-5|(fable|mythos)-5(-[12])?|(sonnet|opus)-5|opus-4-[5-8]|sonnet-4-6|haiku-4-5)(-\d{8})?$/;
const BODY_FIELDS = [
  'model',
  'max_tokens',
  'messages',
  'system',
  'tools',
  'stream',
  'metadata',
  'output_config',
  'stop_sequences',
];
const BLOCK_FIELDS = {
  user: {
    text: ['text', 'cache_control'],
    tool_result: ['tool_use_id', 'content', 'is_error', 'cache_control'],
  },
  assistant: {
    text: ['text', 'citations', 'cache_control'],
    thinking: ['thinking', 'signature'],
    redacted_thinking: ['data'],
    tool_use: ['id', 'name', 'input', 'caller', 'cache_control'],
  },
};

class Rejection extends Error {
  constructor(
    message: string,
    readonly status = 400,
  ) {
    super(message);
  }
}

function demand(condition: unknown, message: string, status?: number) {
  if (!condition) throw new Rejection(message, status);
}

function demandFields(object, allowed: string[], where: string) {
  for (const field of Object.keys(object))
    demand(allowed.includes(field), `${where}${field}: extra inputs are not permitted`);
}

export const fingerprint = (value: unknown) =>
  createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, 24);

export const blocksOf = (content) =>
  typeof content === 'string' ? [{ type: 'text', text: content }] : (content ?? []);

/** Each block of the prompt in the API's order, with the hash and size of everything up to its end. */
export function prefixesOf({ tools = [], system, messages }) {
  let hash = '';
  let tokens = 0;
  return [...tools, ...blocksOf(system), ...messages.flatMap(({ content }) => blocksOf(content))].map(
    (block) => {
      const json = JSON.stringify({ ...block, cache_control: undefined });
      hash = fingerprint([hash, json]);
      tokens += Math.ceil(json.length / 4);
      return { block, hash, tokens };
    },
  );
}

/** Returns the body of a request that the Messages API would accept, and throws a Rejection for any other. */
export function checkRequest({ method, url, headers }, text: string, { key, paused }) {
  demand(method === 'POST' && url === '/v1/messages', `no route for ${method} ${url}`, 404);
  demand(headers.authorization === `Bearer ${key}`, 'invalid API key', 401);
  demand(headers['anthropic-version'] === VERSION, `anthropic-version: must be ${VERSION}`);
  const body = JSON.parse(text, (_, value) => {
    demand(typeof value !== 'string' || value.isWellFormed(), 'the body is not valid JSON: lone surrogate');
    return value;
  });
  demandFields(body, BODY_FIELDS, '');
  demand(CURRENT_MODEL.test(body.model), `model: ${body.model}`, 404);
  demand(
    Number.isInteger(body.max_tokens) && body.max_tokens > 0 && body.max_tokens <= 128_000,
    'max_tokens: out of range',
  );
  demand(body.stream === true, 'stream: this mock only streams');
  demand(body.messages?.[0]?.role === 'user', 'messages: the first message must be from the user');

  const tools = body.tools ?? [];
  demand(new Set(tools.map(({ name }) => name)).size === tools.length, 'tools: names must be unique');
  for (const tool of tools) {
    demandFields(tool, ['name', 'description', 'input_schema', 'cache_control'], 'tools.');
    demand(/^[\w-]{1,128}$/.test(tool.name), 'tools.name: invalid');
    demand(tool.input_schema?.type === 'object', 'tools.input_schema.type: must be object');
  }
  for (const block of blocksOf(body.system)) checkBlock(block, 'user', 'system');

  const prefixes = prefixesOf(body);
  demand(
    prefixes.filter(({ block }) => block.cache_control).length <= 4,
    'at most 4 blocks may have cache_control',
  );
  const ids = prefixes.filter(({ block }) => block.type === 'tool_use').map(({ block }) => block.id);
  demand(new Set(ids).size === ids.length, 'tool_use ids must be unique');

  let position = tools.length + blocksOf(body.system).length;
  for (const [index, message] of body.messages.entries()) {
    const where = `messages.${index}`;
    const history = prefixes[position - 1]?.hash;
    const blocks = blocksOf(message.content);
    position += blocks.length;
    demandFields(message, ['role', 'content'], `${where}.`);
    demand(blocks.length > 0, `${where}: content must not be empty`);
    for (const block of blocks) checkBlock(block, message.role, where, history);
    demand(blocks.at(-1).type !== 'thinking', `${where}: the final block cannot be thinking`);
    checkPairing(blocksOf(body.messages[index - 1]?.content), blocks, where);
    const isPrefill =
      message.role === 'assistant' && index === body.messages.length - 1 && !paused.has(history);
    demand(!isPrefill, 'this model does not support prefill: the conversation must end with a user message');
  }
  return body;
}

function checkBlock(block, role: string, where: string, history?: string) {
  const fields = BLOCK_FIELDS[role]?.[block.type];
  demand(fields, `${where}: a ${block.type} block is not permitted for the role ${role}`);
  demandFields(block, ['type', ...fields], `${where}.`);
  const altered = `${where}: invalid signature: the thinking block or the history before it was changed`;
  if (block.type === 'text')
    demand(block.text?.trim(), `${where}: text blocks must contain non-whitespace text`);
  if (block.type === 'thinking') demand(block.signature === fingerprint([history, block.thinking]), altered);
  if (block.type === 'redacted_thinking') demand(block.data === fingerprint([history]), altered);
  if (block.type === 'tool_use')
    demand(block.input?.constructor === Object, `${where}: tool_use.input must be an object`);
  if (block.is_error) demand(block.content?.length, `${where}: content cannot be empty if is_error is true`);
}

function checkPairing(before, blocks, where: string) {
  const calls = before.filter(({ type }) => type === 'tool_use').map(({ id }) => id);
  const results = blocks.filter(({ type }) => type === 'tool_result').map((block) => block.tool_use_id);
  demand(
    calls.toSorted().join() === results.toSorted().join(),
    `${where}: every tool_use needs exactly one tool_result in the next message (calls: ${calls}; results: ${results})`,
  );
  demand(
    blocks.slice(0, results.length).every(({ type }) => type === 'tool_result'),
    `${where}: tool_result blocks must come before any text`,
  );
}
