import type { ChatDialect } from './openai-chat.js';
import type { Provider } from './provider.js';

export const DEFAULT_PROVIDER = 'anthropic';

/** Every provider. Where nothing else chooses one, the first whose key is set is used, but never a cloud. */
export const PROVIDERS: readonly Provider[] = [
  {
    name: 'anthropic',
    apis: ['anthropic'],
    silenceMs: 60_000,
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
    apis: ['responses', 'chat'],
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
    apis: ['gemini'],
    defaultModel: 'gemini-3.5-flash',
    family: /^gemini-/,
    keyNames: ['GEMINI_API_KEY', 'GOOGLE_API_KEY'],
    baseUrlName: 'GEMINI_BASE_URL',
    defaultBaseUrl: 'https://generativelanguage.googleapis.com/v1beta/openai',
    connect: chatApi({ provider: 'gemini', maxReplyTokens: 64_000, needsSignature: true }),
  },
  {
    name: 'deepseek',
    apis: ['chat'],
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
    apis: ['chat'],
    keyNames: ['OLLAMA_API_KEY'],
    isSelfHosted: true,
    servesOnlyWeights: true,
    baseUrlName: 'OLLAMA_BASE_URL',
    defaultBaseUrl: 'http://127.0.0.1:11434/v1',
    rootPath: '/v1',
    caveat:
      'Ollama silently drops what does not fit its context, which can be as small as 4,096 tokens. Start it with OLLAMA_CONTEXT_LENGTH=32768 or more.',
    connect: chatApi({ provider: 'ollama', maxReplyTokens: 16_000 }),
  },
  {
    name: 'compatible',
    apis: ['chat'],
    keyNames: ['COMPATIBLE_API_KEY'],
    isSelfHosted: true,
    baseUrlName: 'COMPATIBLE_BASE_URL',
    connect: chatApi({ provider: 'compatible', maxReplyTokens: 16_000 }),
  },
  {
    name: 'bedrock',
    apis: ['anthropic'],
    keyNames: ['AWS_BEARER_TOKEN_BEDROCK'],
    baseUrlName: 'ANTHROPIC_BEDROCK_BASE_URL',
    cloud: {
      credentials: 'your AWS credentials (AWS_PROFILE, `aws sso login` or AWS_BEARER_TOKEN_BEDROCK)',
      secretNames: ['AWS_SECRET_ACCESS_KEY', 'AWS_SESSION_TOKEN'],
      region: {
        names: ['AWS_REGION', 'AWS_DEFAULT_REGION'],
        address: (region) => `https://bedrock-runtime.${region}.amazonaws.com`,
      },
      relay: async (access, env) => (await import('./anthropic-clouds.js')).relay('bedrock', access, env),
    },
    connect: async (access, env) => (await import('./anthropic-clouds.js')).connect('bedrock', access, env),
  },
  {
    name: 'vertex',
    apis: ['anthropic'],
    keyNames: [],
    baseUrlName: 'ANTHROPIC_VERTEX_BASE_URL',
    cloud: {
      credentials:
        'your Google credentials (`gcloud auth application-default login`) and ANTHROPIC_VERTEX_PROJECT_ID',
      secretNames: [],
      region: { names: ['CLOUD_ML_REGION'], default: 'global', address: vertexAddress },
      relay: async (access, env) => (await import('./anthropic-clouds.js')).relay('vertex', access, env),
    },
    connect: async (access, env) => (await import('./anthropic-clouds.js')).connect('vertex', access, env),
  },
  {
    name: 'azure',
    apis: ['responses', 'chat'],
    keyNames: ['AZURE_OPENAI_API_KEY'],
    baseUrlName: 'AZURE_OPENAI_ENDPOINT',
    rootPath: '/openai/v1',
    cloud: {
      credentials: 'your Azure credentials (`az login` or AZURE_OPENAI_API_KEY)',
      secretNames: ['AZURE_CLIENT_SECRET'],
      token: async () => (await import('./azure-token.js')).azureToken(),
    },
    connect: async (access, env) => (await import('./openai-responses.js')).connect(access, env, false),
  },
];

function vertexAddress(region: string): string {
  if (region === 'us' || region === 'eu') return `https://aiplatform.${region}.rep.googleapis.com/v1`;
  return `https://${region === 'global' ? '' : `${region}-`}aiplatform.googleapis.com/v1`;
}

function chatApi(dialect: ChatDialect): Provider['connect'] {
  return async (access, env) => (await import('./openai-chat.js')).connect(dialect, access, env);
}

/** Those whose own APIs the gateway serves. */
export const GATEWAY_PROVIDERS = ['anthropic', 'openai', 'gemini'] as const;
