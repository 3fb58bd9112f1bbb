import { expect, test } from 'vitest';
import { defaultSandbox } from '../../../src/manifest/resolver.js';
import { cappedStream, DEFAULT_POLICY, loadPolicy, policyRefusals } from '../../../src/server/policy.js';
import { tempProject } from '../../support/temp-project.js';

const streamWith = (sandbox) => ({
  owns: [],
  reads: [],
  budget: { maxTurns: 999, maxCostUsd: 1 },
  timeoutMs: 1e9,
  sandbox: { ...defaultSandbox(), ...sandbox },
});
const allow = (rule) => ({ network: { allow: [rule] } });
async function load(text) {
  using home = tempProject({ 'policy.yaml': text });
  return await loadPolicy(home.path('policy.yaml'));
}

test.for([
  [{ passEnv: ['HOME'] }, { passEnv: ['LANG'] }, { passEnv: ['HOME'] }],
  [{ dockerfile: 'Dockerfile' }, {}, { dockerfile: true }],
  [{ runtime: 'runsc' }, {}, { runtimes: ['runsc'] }],
  [{ platform: 'linux/arm64' }, { platforms: ['linux/amd64'] }, { platforms: ['linux/arm64'] }],
  [{ services: { a: { command: 'a' }, b: { command: 'b' } } }, { services: 1 }, { services: 2 }],
  [{ image: 'team/node:22' }, { images: ['node:*'] }, { images: ['team/*'] }],
  [{ image: 'orchex-sandbox/layer:1' }, { images: ['*'] }, { images: ['orchex-sandbox/layer:1'] }],
  [{ image: 'sha256:abc123' }, { images: ['*'] }, { images: ['sha256:abc123'] }],
  [
    allow('host.docker.internal:80'),
    { network: ['*.docker.internal'] },
    { network: ['host.docker.internal:80'] },
  ],
  [allow('a.example.com:22'), { network: ['*.example.com'] }, { network: ['*.example.com:22'] }],
  [allow('*.example.com'), { network: ['a.example.com', '*.ample.com'] }, { network: ['*.example.com'] }],
  [allow('npm'), { network: ['pypi'] }, { network: ['npm'] }],
])('%j needs a grant that covers it', ([sandbox, nearMiss, grant]) => {
  const refusals = (policy) => policyRefusals(streamWith(sandbox), { ...DEFAULT_POLICY, ...policy });
  const refused = [expect.stringContaining(`policy key "${Object.keys(grant)[0]}"`)];
  expect([{}, nearMiss, grant].map(refusals)).toEqual([refused, refused, []]);
});

test("a service's image needs the same grant as a sandbox's", () => {
  const refusals = (image, images) =>
    policyRefusals(streamWith({ services: { db: { image } } }), { ...DEFAULT_POLICY, services: 1, images });
  expect(refusals('postgres:17', [])).toEqual([
    'sandbox.services.db.image postgres:17 is not granted (policy key "images")',
  ]);
  expect(refusals('orchex-sandbox/layer:1', ['*'])).toHaveLength(1);
  expect(refusals('postgres:17', ['postgres:*'])).toEqual([]);
});

test('resources and budgets are lowered, and never raised', () => {
  expect(
    cappedStream(streamWith({ cpus: 64, memoryBytes: 1e12, pids: 1e6, diskBytes: 1e12 }), DEFAULT_POLICY),
  ).toMatchObject({
    timeoutMs: 1_800_000,
    budget: { maxTurns: 200, maxTokens: 20_000_000, maxCostUsd: 1 },
    sandbox: { cpus: 2, memoryBytes: 4 * 2 ** 30, pids: 1024, diskBytes: 10 * 2 ** 30 },
  });
});

test('a policy file keeps the defaults that it does not set', async () => {
  expect(await load('budget: { maxTurns: 200 }\nwebhooks: ["127.0.0.1:9000"]')).toEqual({
    ...DEFAULT_POLICY,
    webhooks: ['127.0.0.1:9000'],
  });
});

test.for([
  '',
  'cpu: 2',
  'cpus:',
  'cpus: many',
  'cpus: 0',
  'network: ["*"]',
  'webhooks: [a/b]',
  '- a',
  'a: [',
])('the policy %j is refused', async (text) => {
  await expect(load(text)).rejects.toThrow('cannot be used');
});
