import type { ChatDialect } from './openai-chat.js';
import type { Provider } from './provider.js';

export const DEFAULT_PROVIDER = 'anthropic';

/** Every provider. Where nothing else chooses one, the first whose key is set is used. */
export const PROVIDERS: readonly Provider[] = [
  {
    name: 'anthropic',
    defaultModel: 'claude-sonnet-5-5',
    family: /^claude-/,
    keyNames: ['ANTHROPIC_API_KEY', 'ANTHROPIC_AUTH_TOKEN'],
    headersName: 'ANTHROPIC_CUSTOM_HEADERS',
    baseUrlName: 'ANTHROPIC_BASE_URL',
    defaultBaseUrl: 'https://api.anthropic.com',
    retired: /^claude-(instant|[123]\b|(sonnet-4(-[05])?|opus-4(-[01])?)(-\d{8})?$)/,
    replaced: ['claude-sonnet-4-20250514'],
    connect: async (access, env) => (await import('./anthropic.js')).connect(access, env),
  },
  {
    name: 'openai',
    defaultModel: 'gpt-5.6-terra',
    family: /^(gpt-\d|o\d(-|$))/,
    keyNames: ['OPENAI_API_KEY'],
    headersName: 'OPENAI_CUSTOM_HEADERS',
    baseUrlName: 'OPENAI_BASE_URL',
    defaultBaseUrl: 'https://api.openai.com/v1',
    connect: async (access, env) => (await import('./openai-responses.js')).connect(access, env),
  },
  {
    name: 'gemini',
    defaultModel: 'gemini-3.5-flash',
    family: /^gemini-/,
    keyNames: ['GEMINI_API_KEY', 'GOOGLE_API_KEY'],
    baseUrlName: 'GEMINI_BASE_URL',
    defaultBaseUrl: 'https://generativelanguage.googleapis.com/v1beta/openai',
    connect: chatApi({ provider: 'gemini', maxReplyTokens: 64_000, needsSignature: true }),
  },
  {
    name: 'deepseek',
    defaultModel: 'deepseek-v4-pro',
    // With a tag, as in deepseek-r1:8b, the name is Ollama's.
    family: /^deepseek-[^:]+$/,
    keyNames: ['DEEPSEEK_API_KEY'],
    baseUrlName: 'DEEPSEEK_BASE_URL',
    defaultBaseUrl: 'https://api.deepseek.com',
    connect: chatApi({ provider: 'deepseek', maxReplyTokens: 64_000, needsReasoning: true }),
  },
  {
    name: 'ollama',
    keyNames: ['OLLAMA_API_KEY'],
    isSelfHosted: true,
    servesOnlyWeights: true,
    baseUrlName: 'OLLAMA_BASE_URL',
    defaultBaseUrl: 'http://127.0.0.1:11434/v1',
    caveat:
      'Ollama silently drops what does not fit its context, which can be as small as 4,096 tokens. Start it with OLLAMA_CONTEXT_LENGTH=32768 or more.',
    connect: chatApi({ provider: 'ollama', maxReplyTokens: 16_000, rootPath: '/v1' }),
  },
  {
    name: 'compatible',
    keyNames: ['COMPATIBLE_API_KEY'],
    isSelfHosted: true,
    baseUrlName: 'COMPATIBLE_BASE_URL',
    connect: chatApi({ provider: 'compatible', maxReplyTokens: 16_000 }),
  },
];

function chatApi(dialect: ChatDialect): Provider['connect'] {
  return async (access, env) => (await import('./openai-chat.js')).connect(dialect, access, env);
}
