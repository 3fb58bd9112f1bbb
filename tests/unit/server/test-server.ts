import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer, text } from 'node:stream/consumers';
import { pino } from 'pino';
import { pack } from 'tar-stream';
import { BlobVault } from '../../../src/server/blob-vault.js';
import { Dispatcher, tokenSecret } from '../../../src/server/dispatcher.js';
import { JobStore } from '../../../src/server/job-store.js';
import { Keys } from '../../../src/server/keys.js';
import { DEFAULT_POLICY } from '../../../src/server/policy.js';
import { createApp } from '../../../src/server/server.js';
import { startWebhooks } from '../../../src/server/webhooks.js';
import { hashOf } from '../../../src/workspace/blob-store.js';
import { tempProject } from '../../support/temp-project.js';

export const KEY = 'orchex_sk_first_0123456789';
export const PROMPT = { streamId: 'hello', prompt: 'Say hello.', model: 'some-model', maxTokens: 100 };
export const log = pino({ level: 'silent' });

export function tarOf(content, name = hashOf(Buffer.from(content)), header = {}) {
  const tar = pack();
  tar.entry({ name, ...header }, content);
  tar.finalize();
  return buffer(tar);
}

/** The app on loopback, with a queue that only collects tickets, so that a test plays the worker. */
export async function testServer(policy = {}, home = tempProject(), idleMs = undefined) {
  const tokens = new Map();
  const add = async (tickets) => tickets.forEach(({ jobId, token }) => tokens.set(jobId, token));
  const jobs = new JobStore(home.path('jobs'));
  const closing = new AbortController();
  const state = {
    dataDirectory: home.root,
    policy: { ...DEFAULT_POLICY, ...policy },
    keys: new Keys(home.root, KEY),
    jobs,
    vault: new BlobVault(home.path('blobs')),
    dispatcher: new Dispatcher(tokenSecret(home.root), jobs, { add, complaint() {} }),
    log,
    closing: closing.signal,
  };
  const app = await createApp(state, idleMs);
  const url = await app.listen({ host: '127.0.0.1', port: 0 });
  startWebhooks(state);

  /** A GET without a body, and a POST with one. A Buffer goes as a tar. */
  async function call(path, body, key = KEY, headers = {}) {
    const isTar = Buffer.isBuffer(body);
    const response = await fetch(`${url}/api/v1${path}`, {
      headers: {
        authorization: `Bearer ${key}`,
        'content-type': isTar ? 'application/x-tar' : 'application/json',
        ...headers,
      },
      ...(body && { method: 'POST', body: isTar ? body : JSON.stringify(body) }),
    });
    const isJson = response.headers.get('content-type')?.includes('json');
    return {
      status: response.status,
      headers: response.headers,
      body: await (isJson ? response.json() : response.text()),
    };
  }
  return {
    ...state,
    app,
    home,
    url,
    tokens,
    call,
    submit: async (more = {}) => (await call('/execute', { ...PROMPT, ...more })).body.jobId,
    claim: (id) => call('/worker/claim', {}, tokens.get(id)),
    report: (id, report) =>
      call('/worker/report', { claim: 1, batch: 1, events: [], ...report }, tokens.get(id)),
    async [Symbol.asyncDispose]() {
      closing.abort();
      state.dispatcher[Symbol.dispose]();
      app.server.closeAllConnections();
      await app.close();
      home[Symbol.dispose]();
    },
  };
}

/** A loopback server that records each request, and answers with what `answer` gives: [status, body, headers]. */
export async function scriptedServer(answer) {
  const requests = [];
  const server = createServer(async (incoming, response) => {
    const request = {
      route: `${incoming.method} ${incoming.url}`,
      headers: incoming.headers,
      body: await text(incoming),
    };
    requests.push(request);
    const [status, body = {}, headers] = await answer(request);
    response.writeHead(status, headers).end(Buffer.isBuffer(body) ? body : JSON.stringify(body));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const host = `127.0.0.1:${server.address().port}`;
  return {
    host,
    url: `http://${host}`,
    requests,
    [Symbol.dispose]: () => server.close().closeAllConnections(),
  };
}
