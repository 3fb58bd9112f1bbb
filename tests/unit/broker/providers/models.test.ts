import { expect, test } from 'vitest';
import { openModels } from '../../../../src/broker/providers/models.js';
import { EnvironmentError, UsageError } from '../../../../src/core/errors.js';
import { modelReplySchema } from '../../../../src/protocol/model-schema.js';
import { tempProject } from '../../../support/temp-project.js';

const { resolve } = openModels({ env: {} });
const id = resolve({});

test.each([
  [{}, 'claude-sonnet-5-5'],
  [{ model: 'anthropic/claude-opus-5-5' }, 'claude-opus-5-5'],
  [{ provider: 'Anthropic', model: 'anthropic/claude-opus-4-6' }, 'claude-opus-4-6'],
  [{ provider: 'anthropic', model: 'team/sonnet' }, 'team/sonnet'],
])('resolves %j', (choice, model) => {
  expect(resolve(choice)).toEqual({ provider: 'anthropic', model });
});

test('replaces the retired model of published manifests, and refuses the others', () => {
  expect(resolve({ model: 'claude-sonnet-4-20250514' })).toEqual({
    ...id,
    notice: expect.stringContaining('retired'),
  });
  for (const model of [
    'claude-3-5-sonnet-20241022',
    'claude-sonnet-4-5',
    'claude-opus-4-1-20250805',
    'acme/x',
  ]) {
    expect(() => resolve({ model }), model).toThrow(UsageError);
  }
});

test.each([
  [{}, 'No key'],
  [{ ANTHROPIC_API_KEY: '“key”' }, 'curly quote'],
  [{ ANTHROPIC_API_KEY: 'key', ANTHROPIC_BASE_URL: 'localhost:80' }, 'http or https'],
])('access with %j is refused', (env, message) => {
  expect(() => openModels({ env }).checkAccess(id)).toThrow(EnvironmentError);
  expect(() => openModels({ env }).checkAccess(id)).toThrow(message);
});

function replay(replayDirectory, conversation, turn) {
  const models = openModels({ env: {}, replayDirectory });
  models.checkAccess(id);
  const messages = Array(turn).fill({ role: 'assistant', text: '', toolCalls: [] });
  return models
    .client(id, conversation)
    .complete({ system: '', tools: [], messages }, { signal: new AbortController().signal });
}

test('replays scripted and recorded replies by position, at no cost', async () => {
  const usage = { input: 0, output: 0, cacheRead: 0, cacheWrite: 0 };
  const message = {
    role: 'assistant',
    text: 'Cut',
    toolCalls: [],
    native: { provider: 'anthropic', content: [] },
  };
  const lines = [
    { type: 'message', message: { role: 'user', text: 'Go' } },
    { type: 'reply', reply: { message: { toolCalls: [{ name: 'list_files' }] } } },
    { type: 'note' },
    { type: 'reply', reply: { message, stop: 'cut_off', usage: { ...usage, input: 9 } } },
  ];
  using run = tempProject({
    'transcripts/a.jsonl': `\uFEFF${lines.map((line) => JSON.stringify(line)).join('\r\n\r\n')}`,
  });

  expect(modelReplySchema.parse(await replay(run.root, 'a', 0))).toEqual({
    message: {
      role: 'assistant',
      text: '',
      toolCalls: [{ id: 'replay_1_1', name: 'list_files', input: {} }],
    },
    stop: 'tool_use',
    usage,
  });
  expect(await replay(run.path('transcripts'), 'a', 1)).toEqual({ message, stop: 'cut_off', usage });
  await expect(replay(run.root, 'a', 2)).rejects.toMatchObject({
    category: 'environment',
    message: expect.stringContaining('ran out'),
  });
});

test('a bad replay names the file and line', async () => {
  using run = tempProject({
    'torn.jsonl': '\n{"type":',
    'newer.jsonl': '{"formatVersion":2}',
    'typo.jsonl': '{"type":"reply","reply":{"message":{"tool_calls":[]}}}',
  });
  await expect(replay(run.root, 'torn', 0)).rejects.toThrow('torn.jsonl:2: ');
  await expect(replay(run.root, 'typo', 0)).rejects.toThrow(/typo.jsonl:1: .*tool_calls/);
  await expect(replay(run.root, 'newer', 0)).rejects.toThrow('a newer orchex-sandbox wrote it');
  await expect(replay(run.root, 'absent', 0)).rejects.toThrow('absent.jsonl: there is no such file');
  expect(() => replay(run.path('absent'), 'a', 0)).toThrow(UsageError);
});

test.each([
  [{}, { DEEPSEEK_API_KEY: 'k', GEMINI_API_KEY: 'k', OPENAI_API_KEY: ' ' }, 'gemini'],
  [{}, { ANTHROPIC_API_KEY: 'k', ORCHEX_PROVIDER: 'OpenAI' }, 'openai'],
  [{ model: 'gpt-5.4' }, { ANTHROPIC_API_KEY: 'k' }, 'openai'],
  [{ model: 'o3' }, {}, 'openai'],
  [{ model: 'gemini-3.5-flash' }, { ORCHEX_PROVIDER: 'openai' }, 'gemini'],
  [{ model: 'deepseek-v4-flash' }, {}, 'deepseek'],
  [{ model: 'claude-opus-5-5' }, { OPENAI_API_KEY: 'k' }, 'anthropic'],
  [{ model: 'gpt-5.4' }, { ORCHEX_PROVIDER: 'compatible' }, 'compatible'],
  [{ model: 'ollama/team/coder:7b' }, { ORCHEX_PROVIDER: 'openai' }, 'ollama'],
])('%j with %j goes to %s', (choice, env, provider) => {
  expect(openModels({ env }).resolve(choice).provider).toBe(provider);
});

test('a server of your own needs a model and an address, and is announced where it has no key', () => {
  expect(() => resolve({ provider: 'ollama' })).toThrow('no default model');
  expect(() => openModels({ env: { ORCHEX_PROVIDER: 'acme' } }).resolve({})).toThrow('in ORCHEX_PROVIDER');
  expect(() => openModels({ env: {} }).checkAccess(resolve({ model: 'compatible/a' }))).toThrow(
    'COMPATIBLE_BASE_URL',
  );
  expect(resolve({ model: 'ollama/a' }).notice).toMatch(
    /127.0.0.1:11434, without a key.*OLLAMA_CONTEXT_LENGTH/,
  );
});

test.each([
  ['ollama/', 'ollama/<name>'],
  ['claude-2.1', 'claude-sonnet-5-5'],
])('the error for %s names the model to choose as data', (model, subject) => {
  const problem = expect.objectContaining({ code: 'model_choice', subject });
  expect(() => resolve({ model })).toThrow(expect.objectContaining({ problem }));
});

const KEYS = { OPENAI_API_KEY: 'k', GEMINI_API_KEY: 'k', COMPATIBLE_BASE_URL: 'http://127.0.0.1:1/v1' };

test.each([
  'gpt-4o-search-preview',
  'o3-deep-research',
  'gemini/deep-research-pro-preview',
  'compatible/anthropic/claude-sonnet-5.5:online',
  'compatible/perplexity/sonar',
  'compatible/@preset/mine',
])('%s may use the web, so no conversation is opened with it', (model) => {
  const models = openModels({ env: KEYS });
  const chosen = models.resolve({ model });
  expect(() => models.checkAccess(chosen)).toThrow('may use the web');
  expect(() => models.client(chosen, 'a')).toThrow(UsageError);
});

test.each(['compatible/nousresearch/hermes-4', 'ollama/search-r1:7b', 'openai/gpt-7-scout'])(
  '%s is accepted',
  (model) => {
    const models = openModels({ env: KEYS });
    expect(() => models.checkAccess(models.resolve({ model }))).not.toThrow();
  },
);
