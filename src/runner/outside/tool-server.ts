// Offers our own tools to an outside agent, over MCP. This is the least of that protocol that the agents accept:
// the SDK would double the size of the runner, which every sandbox loads.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import { type Json, jsonOf, textOf, TOOL_SERVER } from '../../protocol/outside-agents/contract.js';
import type { AgentEnvironment } from '../agent/environment.js';
import { runToolCalls } from '../tools/execution.js';
import { type Tool, toolSpec } from '../tools/tool.js';

const METHOD_NOT_FOUND = -32_601;

/** Returns the server's URL. It lasts as long as the sandbox. */
export async function serveTools(tools: readonly Tool[], environment: AgentEnvironment): Promise<string> {
  // The agent's own events report each call.
  const context = { environment: { ...environment, report() {} }, owns: [], state: { messages: [] } };

  async function resultOf(method: unknown, params: Json): Promise<object | undefined> {
    if (method === 'ping') return {};
    if (method === 'tools/list') return { tools: tools.map(toolSpec) };
    if (method === 'initialize') {
      const serverInfo = { name: TOOL_SERVER, version: '1' };
      return { protocolVersion: params.protocolVersion, capabilities: { tools: {} }, serverInfo };
    }
    if (method !== 'tools/call') return undefined;
    const call = { id: 'call', name: textOf(params.name), input: params.arguments };
    const { output, isError } = (await runToolCalls([call], tools, context))[0]!;
    return { content: [{ type: 'text', text: output }], isError };
  }

  // The sandbox's services share its loopback, and do not know this path.
  const path = `/${randomUUID()}`;
  const server = createServer(async (request, response) => {
    if (request.url !== path) return response.writeHead(404).end();
    if (request.method !== 'POST') return response.writeHead(405).end();
    const { id, method, params } = jsonOf(await json(request).catch(() => undefined));
    if (id === undefined) return response.writeHead(202).end();
    const result = await resultOf(method, jsonOf(params));
    const answer = result ? { result } : { error: { code: METHOD_NOT_FOUND, message: 'Method not found' } };
    return response
      .writeHead(200, { 'content-type': 'application/json' })
      .end(JSON.stringify({ jsonrpc: '2.0', id, ...answer }));
  });
  await once(server.listen(0, '127.0.0.1').unref(), 'listening');
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}${path}`;
}
