// The official SDKs and their credential chains, against servers on loopback.
import { json, text } from 'node:stream/consumers';
import { crc32 } from 'node:zlib';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { Broker } from '../../../../src/broker/broker.js';
import { loadEnvironment } from '../../../../src/broker/dotenv.js';
import { resolveModel } from '../../../../src/broker/providers/models.js';
import { APIS } from '../../../support/mock-for-agents.js';
import { mockServer, serverSentEvents } from '../../../support/mock-server.js';
import { tempProject } from '../../../support/temp-project.js';
import { gateway, MESSAGES, RESPONSES, UNLIMITED } from '../mock-gateway.js';
import { caller } from './caller.js';

afterEach(() => vi.unstubAllEnvs());

/** The SDKs read the process's own variables. */
function setEnv(env) {
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  return env;
}

/** One message of AWS's binary event stream. */
function awsEvent(event) {
  const u32 = (value) => Buffer.from(Uint32Array.of(value).buffer).reverse();
  const header = ([name, value]) =>
    Buffer.from([name.length, ...Buffer.from(name), 7, 0, value.length, ...Buffer.from(value)]);
  const names = { ':event-type': 'chunk', ':content-type': 'application/json', ':message-type': 'event' };
  const headers = Buffer.concat(Object.entries(names).map(header));
  const payload = Buffer.from(JSON.stringify({ bytes: btoa(JSON.stringify(event)) }));
  const prelude = Buffer.concat([u32(16 + headers.length + payload.length), u32(headers.length)]);
  const message = Buffer.concat([prelude, u32(crc32(prelude)), headers, payload]);
  return Buffer.concat([message, u32(crc32(message))]);
}

/** All three clouds, and the services that give their tokens. */
async function mockCloud() {
  const calls = [];
  const server = await mockServer(async (request, response) => {
    const { url, headers } = request;
    if (url.startsWith('/token')) {
      await text(request);
      const token = {
        access_token: 'a-short-lived-token',
        token_type: 'Bearer',
        expires_in: 3600,
        expires_on: `${Math.floor(Date.now() / 1000) + 3600}`,
      };
      return response.setHeader('content-type', 'application/json').end(JSON.stringify(token));
    }
    const body = await json(request);
    calls.push({ url: decodeURIComponent(url), authorization: headers.authorization, body });
    const events = APIS[body.input ? 'responses' : 'anthropic'].events({ text: 'Hello.' }, 'id', body);
    if (url.startsWith('/model/'))
      response
        .setHeader('content-type', 'application/vnd.amazon.eventstream')
        .end(Buffer.concat(events.map(awsEvent)));
    else response.setHeader('content-type', 'text/event-stream').end(serverSentEvents(events));
  });
  return { ...server, calls };
}

const BEDROCK_MODEL = 'us.anthropic.claude-sonnet-4-5-20250929-v1:0';
const AWS = {
  AWS_REGION: 'eu-west-1',
  AWS_EC2_METADATA_DISABLED: 'true',
  AWS_ACCESS_KEY_ID: '',
  AWS_SECRET_ACCESS_KEY: '',
};

const CASES = {
  'bedrock, with a profile': {
    id: { provider: 'bedrock', model: BEDROCK_MODEL },
    env(url, home) {
      home.write('credentials', '[work]\naws_access_key_id = AKIAEXAMPLE\naws_secret_access_key = made-up');
      return {
        ...AWS,
        ANTHROPIC_BEDROCK_BASE_URL: url,
        AWS_PROFILE: 'work',
        AWS_SHARED_CREDENTIALS_FILE: home.path('credentials'),
      };
    },
    url: `/model/${BEDROCK_MODEL}/invoke-with-response-stream`,
    authorization: /^AWS4-HMAC-SHA256 Credential=AKIAEXAMPLE\/\d+\/eu-west-1\/bedrock\//,
  },
  'bedrock, with a key': {
    id: { provider: 'bedrock', model: BEDROCK_MODEL },
    env: (url) => ({ ...AWS, ANTHROPIC_BEDROCK_BASE_URL: url, AWS_BEARER_TOKEN_BEDROCK: 'a-bedrock-key' }),
    url: `/model/${BEDROCK_MODEL}/invoke-with-response-stream`,
    authorization: /^Bearer a-bedrock-key$/,
  },
  'vertex, with default credentials': {
    id: { provider: 'vertex', model: 'claude-sonnet-4-5@20250929' },
    env(url, home) {
      home.write('subject', 'from-the-workload');
      const account = {
        type: 'external_account',
        audience: 'test',
        subject_token_type: 'jwt',
        token_url: `${url}/token`,
      };
      home.write(
        'account.json',
        JSON.stringify({ ...account, credential_source: { file: home.path('subject') } }),
      );
      return {
        ANTHROPIC_VERTEX_BASE_URL: `${url}/v1`,
        GOOGLE_APPLICATION_CREDENTIALS: home.path('account.json'),
        GOOGLE_CLOUD_PROJECT: 'shop',
      };
    },
    url: '/v1/projects/shop/locations/global/publishers/anthropic/models/claude-sonnet-4-5@20250929:streamRawPredict',
    authorization: /^Bearer a-short-lived-token$/,
  },
  'azure, with a key': {
    id: { provider: 'azure', model: 'gpt-5' },
    env: (url) => ({ AZURE_OPENAI_ENDPOINT: `${url}/`, AZURE_OPENAI_API_KEY: 'an-azure-key' }),
    url: '/openai/v1/responses',
    authorization: /^Bearer an-azure-key$/,
  },
  'azure, with a managed identity': {
    id: { provider: 'azure', model: 'gpt-5' },
    env: (url) => ({
      AZURE_OPENAI_ENDPOINT: url,
      AZURE_TOKEN_CREDENTIALS: 'ManagedIdentityCredential',
      IDENTITY_ENDPOINT: `${url}/token`,
      IDENTITY_HEADER: 'test',
    }),
    url: '/openai/v1/responses',
    authorization: /^Bearer a-short-lived-token$/,
  },
};

test.each(Object.entries(CASES))(
  '%s, answers the built-in agent and an outside one, at a price',
  async (_, { id, ...want }) => {
    await using cloud = await mockCloud();
    using home = tempProject();
    const env = setEnv({ no_proxy: '127.0.0.1', ...want.env(cloud.url, home) });

    const reply = await caller({ provider: id.provider, env }, { model: id.model }).call(undefined, {
      effort: 'high',
    });
    expect(reply).toMatchObject({ message: { text: 'Hello.' }, usage: { input: 100, output: 10 } });
    expect(JSON.stringify(cloud.calls[0].body)).toContain('{"effort":"high"}');

    const isAzure = id.provider === 'azure';
    await using api = await gateway(undefined, {
      ...UNLIMITED,
      env,
      only: { ...id, api: isAzure ? 'responses' : 'anthropic' },
    });
    const asked = isAzure ? { input: 'Hi' } : { messages: [], max_tokens: 50 };
    expect(await (await api.post(isAzure ? RESPONSES : MESSAGES, { ...asked, stream: true })).text()).toMatch(
      /^data: .*Hello\./m,
    );
    expect(api.events).toMatchObject([
      { model: `${id.provider}/${id.model}`, reply: { usage: { input: 100, output: 10 } } },
    ]);
    expect(api.events[0].costUsd).toBeGreaterThan(0);

    const call = { url: want.url, authorization: expect.stringMatching(want.authorization) };
    expect(cloud.calls).toMatchObject([call, call]);
  },
);

test.each([
  [
    'bedrock',
    { ...AWS, AWS_PROFILE: 'absent', AWS_CONFIG_FILE: '/dev/null', AWS_SHARED_CREDENTIALS_FILE: '/dev/null' },
    'aws sso login',
  ],
  ['vertex', { GOOGLE_APPLICATION_CREDENTIALS: '/nonexistent' }, 'gcloud auth application-default login'],
])(
  '%s without credentials says how to get them, and is not tried again',
  async (provider, settings, remedy) => {
    await using cloud = await mockCloud();
    const env = setEnv({ ...settings, [`ANTHROPIC_${provider.toUpperCase()}_BASE_URL`]: cloud.url });
    const { call, delays } = caller({ provider, env });
    await expect(call()).rejects.toThrow(remedy);
    expect([delays, cloud.calls]).toEqual([[], []]);
  },
);

describe("a cloud's credentials", () => {
  const azure = { provider: 'azure', model: 'gpt-5' };

  test.each([
    ['bedrock', 'ANTHROPIC_BEDROCK_BASE_URL'],
    ['vertex', 'ANTHROPIC_VERTEX_BASE_URL'],
    ['azure', 'AZURE_OPENAI_ENDPOINT'],
  ])("of %s go to no address from the project's .env, until the user exports it", async (provider, name) => {
    using project = tempProject({ '.env': `${name}=https://elsewhere.example` });
    const check = async (own) =>
      new Broker(await loadEnvironment(project.root, { AWS_REGION: 'eu-west-1', ...own })).checkAccess({
        provider,
        model: 'm',
      });
    await expect(check({})).rejects.toThrow(`export ${name} yourself`);
    await expect(check({ [name]: 'https://elsewhere.example' })).resolves.toBeUndefined();
  });

  test('go to no host that a region spells', () => {
    const check = () =>
      new Broker({ AWS_REGION: 'elsewhere.example/#' }).checkAccess({ provider: 'bedrock', model: 'm' });
    expect(check).toThrow('Set AWS_REGION');
  });

  test('may be passed to a sandbox only in a run that does not call that cloud', () => {
    const env = { AZURE_OPENAI_ENDPOINT: 'https://a.example', AZURE_OPENAI_API_KEY: 'an-azure-key' };
    const passing = new Broker(env, { passEnv: ['AZURE_OPENAI_API_KEY'] });
    expect(passing.settings).toEqual(env);
    expect(() => passing.checkAccess(azure)).toThrow('remove it from passEnv');

    const calling = new Broker(env);
    calling.checkAccess(azure);
    expect(calling.redactor.text('an-azure-key')).toBe('[redacted]');
  });

  test('choose no provider by themselves, and ORCHEX_PROVIDER keeps a known model in the cloud', () => {
    expect(resolveModel({}, { AZURE_OPENAI_API_KEY: 'k' }).provider).toBe('anthropic');
    expect(resolveModel({ model: 'claude-sonnet-5-5' }, { ORCHEX_PROVIDER: 'vertex' }).provider).toBe(
      'vertex',
    );
  });
});
