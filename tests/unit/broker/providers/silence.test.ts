import { once } from 'node:events';
import { createServer } from 'node:http';
import { expect, test } from 'vitest';
import { allowedSilenceMs } from '../../../../src/broker/providers/connection.js';
import { liveClient, SharedPause } from '../../../../src/broker/providers/live-client.js';
import { providerNamed } from '../../../../src/broker/providers/models.js';
import { APIS } from '../../../support/mock-for-agents.js';
import { serverSentEvents } from '../../../support/mock-server.js';
import { GO } from './caller.js';

test.each([
  ['anthropic', 'https://api.anthropic.com', 60_000],
  ['openai', 'https://api.openai.com/v1', 180_000],
  ['anthropic', 'http://127.0.0.1:8080', 0],
  ['openai', 'http://[::1]:8080/v1', 0],
  ['openai', 'http://192.168.1.20:8080/v1', 0],
  ['openai', 'http://gpu-box:8080/v1', 0],
  ['compatible', 'https://models.example.com/v1', 0],
])('%s at %s may be silent for %d ms, and twice that after a broken try', (name, url, expected) => {
  expect([0, 1].map((tries) => allowedSilenceMs(providerNamed(name), url, tries))).toEqual([
    expected,
    2 * expected,
  ]);
});

test.each([
  ['anthropic', 'anthropic'],
  ['openai', 'responses'],
  ['deepseek', 'chat'],
])('a reply of %s that stalls, before its headers or after them, is tried again', async (name, api) => {
  const reply = serverSentEvents(APIS[api].events({ text: 'Hello.' }, 'id', { model: 'm' }));
  let requests = 0;
  // As its own proxy, this server stands in for a host that is not local.
  const server = createServer((_, response) => {
    if (++requests === 1) return;
    response.writeHead(200, { 'content-type': 'text/event-stream' }).write(': thinking\n\n');
    if (requests > 2) response.end(reply);
  }).on('connect', (_, socket) => {
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    server.emit('connection', socket);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  using _closing = { [Symbol.dispose]: () => server.close().closeAllConnections() };

  const provider = { ...providerNamed(name), silenceMs: 1500 };
  const env = {
    [provider.keyNames[0]]: 'key',
    [provider.baseUrlName]: 'http://model.example',
    HTTP_PROXY: `http://127.0.0.1:${server.address().port}`,
  };
  const connect = (access) => provider.connect(access, env);
  const client = liveClient({
    provider,
    model: 'm',
    env,
    connect,
    pause: new SharedPause(),
    sleep: async () => {},
  });
  const reasons = [];
  const options = { signal: new AbortController().signal, onRetry: ({ reason }) => reasons.push(reason) };

  expect((await client.complete({ system: '', tools: [], messages: [GO] }, options)).message.text).toBe(
    'Hello.',
  );
  expect(reasons).toEqual(Array(2).fill('the server was silent for too long'));
});
