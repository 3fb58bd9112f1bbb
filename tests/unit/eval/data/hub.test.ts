import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { createServer } from 'node:http';
import { type AddressInfo, connect } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { EnvironmentError } from '../../../../src/core/errors.js';
import { loadDataset } from '../../../../src/eval/data/dataset.js';
import { tempProject } from '../../../support/temp-project.js';
import { instance, jsonl, record } from './records.js';

const NAME = 'SWE-bench/SWE-bench_Verified';

async function serve(handler) {
  const server = createServer(handler).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return { server, url: `http://127.0.0.1:${(server.address() as AddressInfo).port}` };
}

/** A Hub that redirects its one file to a storage server, as the real one does. */
async function startHub() {
  const project = tempProject();
  onTestFinished(() => project[Symbol.dispose]());
  const state = {
    sha: 'a'.repeat(40),
    body: jsonl(record('a')),
    status: 200,
    send: (out, body) => out.end(body),
  };
  const tokens = { hub: [] as unknown[], storage: [] as unknown[] };
  const storage = await serve((request, response) => {
    tokens.storage.push(request.headers.authorization);
    state.send(response, state.body);
  });
  const hub = await serve((request, response) => {
    tokens.hub.push(request.headers.authorization);
    const lfs = { sha256: createHash('sha256').update(state.body).digest('hex') };
    const siblings = [
      { rfilename: 'README.md' },
      { rfilename: 'data/test.jsonl', size: Buffer.byteLength(state.body), lfs },
    ];
    if (request.url === `/api/datasets/${NAME}/revision/main?blobs=true`) {
      response.writeHead(state.status).end(JSON.stringify({ sha: state.sha, siblings }));
    } else if (request.url === `/datasets/${NAME}/resolve/${state.sha}/data/test.jsonl`) {
      response.writeHead(302, { location: storage.url }).end();
    } else response.writeHead(401).end();
  });
  const messages: string[] = [];
  const load = ({ source = 'verified', env = {}, ...options }: Record<string, any> = {}) =>
    loadDataset(source, {
      env: { HF_ENDPOINT: `${hub.url}/`, ORCHEX_CACHE_DIR: project.root, ...env },
      onProgress: (message) => messages.push(message),
      ...options,
    });
  const cachedFiles = () =>
    readdirSync(project.root, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  return { state, tokens, messages, load, cachedFiles };
}

test('the token goes to the Hub only, and each commit is downloaded once', async () => {
  const { state, tokens, load } = await startHub();
  expect(await load({ env: { HF_TOKEN: 'hf_test\n' } })).toEqual([instance('a')]);
  expect(tokens).toEqual({ hub: ['Bearer hf_test', 'Bearer hf_test'], storage: [undefined] });
  expect(await load({ source: NAME })).toEqual([instance('a')]);
  expect(tokens.storage).toHaveLength(1);
  Object.assign(state, { sha: 'b'.repeat(40), body: jsonl(record('b')) });
  expect(await load()).toEqual([instance('b')]);
});

test('the cache serves offline, and with a notice when the Hub fails', async () => {
  const { state, tokens, messages, load } = await startHub();
  const offline = { env: { HF_HUB_OFFLINE: '1' } };
  await expect(load(offline)).rejects.toThrow('is not in the cache');
  await load();
  expect(await load(offline)).toEqual([instance('a')]);
  expect(tokens.hub).toHaveLength(2);
  state.status = 503;
  expect(await load()).toEqual([instance('a')]);
  expect(messages.at(-1)).toMatch(/HTTP 503.*Using the copy in the cache/);
});

test('a changed, cut or interrupted download leaves nothing in the cache', async () => {
  const { state, load, cachedFiles } = await startHub();
  state.send = (out, body) => out.end(body.replace('Totals', 'Titles'));
  await expect(load()).rejects.toThrow('wrong size or checksum');
  state.send = (out, body) => out.write(body.slice(0, 9), () => out.destroy());
  await expect(load()).rejects.toThrow(EnvironmentError);
  const interrupt = new AbortController();
  state.send = (out, body) => out.write(body.slice(0, 9), () => interrupt.abort(new Error('stopped')));
  await expect(load({ signal: interrupt.signal })).rejects.toThrow(/^stopped$/);
  expect(cachedFiles()).toEqual([]);
});

test('a wrong name, split or token, and a download that names local files, are refused', async () => {
  const { state, load } = await startHub();
  await expect(load({ source: 'acme/none' })).rejects.toThrow(/HTTP 401.*set HF_TOKEN/);
  await expect(load({ split: 'dev' })).rejects.toThrow('Set --split to one of: test.');
  await expect(load({ env: { HF_TOKEN: 'hf_a\nb' } })).rejects.toThrow(/^HF_TOKEN holds a character/);
  state.body = jsonl(record('a', { repo_path: '.', test_command: 'true' }));
  await expect(load()).rejects.toThrow('a downloaded record may not have a repo_path');
});

test('a proxy carries both the listing and the file', async () => {
  const { load } = await startHub();
  const proxy = await serve(undefined);
  const ports = new Set<number>();
  proxy.server.on('connect', (request, client) => {
    const port = Number(request.url!.split(':')[1]);
    ports.add(port);
    const target = connect(port, '127.0.0.1', () => client.write('HTTP/1.1 200 OK\r\n\r\n'));
    client
      .on('error', () => target.destroy())
      .pipe(target)
      .on('error', () => client.destroy())
      .pipe(client);
  });
  expect(await load({ env: { HTTP_PROXY: proxy.url } })).toEqual([instance('a')]);
  expect(ports.size).toBe(2);
});
