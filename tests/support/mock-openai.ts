import { json } from 'node:stream/consumers';
import { chatEvents, responseEvents } from './mock-openai-events.js';
import { checkChat, checkResponses } from './mock-openai-rules.js';
import { mockServer, scriptedReply, serverSentEvents } from './mock-server.js';

/**
 * One provider's API on loopback, with its rules and quirks: Responses for `openai`, else chat completions.
 *
 * The script is a list of replies, or a function of the request's body. A reply is a string, or
 * `{ text, thinking, tools, cut, refusal, noUsage }`, and may fail: `{ status, error }` is an HTTP error,
 * `{ event }` replaces its second half, and `drop` is `mid-stream` or `early-end`.
 */
export async function mockOpenAi(provider, script) {
  const key = provider === 'ollama' ? undefined : `${provider}-mock-0123456789abcdefghij`;
  const isResponses = provider === 'openai';
  const requests = [];
  const rejections = [];

  function sendError(response, status, error) {
    const body = provider === 'gemini' ? [{ error }] : provider === 'compatible' ? error : { error };
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
  }

  async function answer(incoming, response) {
    const body = await json(incoming);
    if (incoming.url !== (isResponses ? '/v1/responses' : '/v1/chat/completions')) {
      return sendError(response, 404, { message: `no route for ${incoming.url}` });
    }
    if (incoming.headers.authorization !== (key && `Bearer ${key}`)) {
      const message = `API key not valid: ${incoming.headers.authorization}`;
      return sendError(response, provider === 'gemini' ? 400 : 401, { message });
    }
    if (isResponses) checkResponses(body);
    else checkChat(body, provider);
    const reply = await scriptedReply(script, requests.push({ body, headers: incoming.headers }), body);
    if (reply.status) return sendError(response, reply.status, reply.error ?? { message: 'failed' });

    const events = isResponses ? responseEvents(reply, body) : chatEvents(reply, body, provider);
    const isBroken = reply.drop || reply.event;
    const sent = isBroken ? [events[0], ...(reply.event ? [reply.event] : [])] : events;
    const text = serverSentEvents(sent) + (isResponses || isBroken ? '' : 'data: [DONE]\n\n');
    response.writeHead(200, { 'content-type': 'text/event-stream' });
    response.write(text, () => (reply.drop === 'mid-stream' ? response.destroy() : response.end()));
  }

  const server = await mockServer((incoming, response) => {
    answer(incoming, response).catch(({ message }) => {
      rejections.push(message);
      sendError(response, 400, { message, type: 'invalid_request_error' });
    });
  });
  const url = provider === 'ollama' ? server.url : `${server.url}/v1`;
  const prefix = provider.toUpperCase();

  return {
    provider,
    key,
    env: { [`${prefix}_BASE_URL`]: url, ...(key && { [`${prefix}_API_KEY`]: key }) },
    requests,
    rejections,
    [Symbol.asyncDispose]: server[Symbol.asyncDispose],
  };
}
