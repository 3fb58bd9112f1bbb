import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { CloudExecutor } from '../../../src/remote/cloud-executor.js';
import { KEY, PROMPT, scriptedServer, testServer } from '../server/test-server.js';

// Waits are recorded and cut short, so that no test measures time.
vi.mock('node:timers/promises', async (original) => {
  const timers = await original();
  return { ...timers, setTimeout: vi.fn((_ms, ...rest) => timers.setTimeout(1, ...rest)) };
});

const JOB = '/api/v1/job/job_abc123def456';
const SUBMITTED = [200, { jobId: 'job_abc123def456' }];
const operations = [{ type: 'edit', path: 'a.ts', edits: [{ oldContent: 'a', newContent: 'b' }] }];
const artifact = {
  streamId: 'hello',
  status: 'complete',
  operations,
  filesChanged: ['a.ts'],
  summary: 'Edited.',
};
const block = (json) => `Done.\n\`\`\`orchex-artifact\n${json}\n\`\`\`\n`;

/** A server with only submit, status and cancel. Each list's last answer repeats. */
function minimalServer(views, submissions = [SUBMITTED]) {
  const next = (list) => (list.length > 1 ? list.shift() : list[0]);
  return scriptedServer(({ route }) => {
    if (route === 'POST /api/v1/execute') return next(submissions);
    if (route === `POST ${JOB}/cancel`) return [200, { cancelled: true }];
    return route === `GET ${JOB}` ? [200, next(views)] : [404];
  });
}
async function execute(server, config, request, options) {
  sleep.mockClear();
  const result = await new CloudExecutor(server.url, KEY, config).execute({ ...PROMPT, ...request }, options);
  return { ...result, waits: sleep.mock.calls.map(([ms]) => ms) };
}

test('it polls a server that keeps no logs, ever more slowly', async () => {
  const tokensUsed = { input: 10, output: 5 };
  const running = { status: 'running' };
  using server = await minimalServer([
    { status: 'pending' },
    running,
    running,
    { status: 'completed', output: 'Hi.', artifact, tokensUsed },
  ]);
  expect(await execute(server, { maxPollIntervalMs: 2000, timeoutMs: undefined })).toMatchObject({
    success: true,
    rawResponse: 'Hi.',
    artifact,
    tokensUsed,
    waits: [1000, 1500, 2000],
  });
  expect(JSON.parse(server.requests[0].body)).toEqual({ ...PROMPT, timeoutMs: 660_000 });
  expect(server.requests[0].headers.authorization).toBe(`Bearer ${KEY}`);
});

test.for([
  [
    { status: 'failed', error: 'No.' },
    { success: false, error: 'No.', tokensUsed: { input: 0, output: 0 } },
  ],
  [
    { status: 'completed', artifact: null, error: null },
    { success: true, rawResponse: '', artifact: undefined },
  ],
  [
    { status: 'completed', output: block(JSON.stringify(artifact)) },
    { success: true, artifact },
  ],
  [
    { status: 'completed', output: block('{') },
    { success: false, rawResponse: block('{') },
  ],
  [
    { status: 'completed', artifact: { operations: [{ type: 'delete', path: '../a' }] } },
    { success: false, artifact: undefined },
  ],
])('the job %j is understood', async ([view, result]) => {
  using server = await minimalServer([view]);
  expect(await execute(server)).toMatchObject(result);
});

test('it backs off up to the cap, under one idempotency key, and then gives up', async () => {
  using server = await minimalServer(
    [],
    [[500], [502], [503], [504], [429, {}, { 'retry-after': '40' }], [429]],
  );
  expect(await execute(server, { jitterFactor: 0, retryMaxDelayMs: 5000 })).toMatchObject({
    success: false,
    error: expect.stringContaining('rate limit'),
    waits: [1000, 2000, 4000, 5000, 40_000],
  });
  expect(new Set(server.requests.map(({ headers }) => headers['idempotency-key'].toString())).size).toBe(1);
});

test('Retry-After may be a date, and is bounded', async () => {
  const busy = [429, {}, { 'retry-after': 'Fri, 01 Jan 2100 00:00:00 GMT' }];
  using server = await minimalServer([{ status: 'completed' }], [busy, SUBMITTED]);
  expect(await execute(server)).toMatchObject({ success: true, waits: [120_000] });
});

test.for([400, 401, 403, 404])('a %i is not retried', async (status) => {
  using server = await minimalServer([], [[status, { error: 'Why.' }]]);
  expect(await execute(server)).toMatchObject({
    success: false,
    error: expect.stringContaining(`(${status}): Why.`),
  });
  expect(server.requests).toHaveLength(1);
});

test('a timeout cancels the job, and reports what it used', async () => {
  const tokensUsed = { input: 3, output: 4 };
  let view = { status: 'running' };
  using server = await scriptedServer(({ route }) => {
    if (route.endsWith('/cancel')) view = { status: 'failed', error: 'Cancelled', tokensUsed };
    return route.endsWith('/execute') ? SUBMITTED : route.includes('/logs') ? [404] : [200, view];
  });
  expect(await execute(server, {}, { timeoutMs: 50 })).toMatchObject({
    success: false,
    tokensUsed,
    error: 'Cloud execution timed out after 50ms (job cancelled)',
  });
});

test('an abort cancels the job and throws', async () => {
  await using server = await testServer();
  const abort = new AbortController();
  const result = execute(server, {}, {}, { signal: abort.signal });
  await vi.waitFor(() => expect(server.tokens.size).toBe(1), 20_000);
  abort.abort(new Error('Stop.'));
  await expect(result).rejects.toThrow('Stop.');
  expect(server.jobs.all()).toMatchObject([{ cancelled: true }]);
});

test('a setting that is no amount is refused', () => {
  expect(() => new CloudExecutor('http://127.0.0.1', KEY, { maxRetries: NaN })).toThrow('maxRetries');
});

test.for(['orchex_sk_…', 'orchex_sk_one\ntwo'])('the key %j is refused without being shown', (key) => {
  expect(() => new CloudExecutor('http://127.0.0.1', key)).toThrow(/^The server's key holds a character/);
});
