import { createHash } from 'node:crypto';
import { pathToFileURL } from 'node:url';
import type { CallToolResult } from '@modelcontextprotocol/sdk/types.js';
import * as z from 'zod/mini';
import { CONTAINER } from '../../protocol/container-layout.js';
import { messageOf } from '../../protocol/error-details.js';
import type { AgentEnvironment } from '../agent/environment.js';
import { ExplainedError } from '../tools/errors.js';
import { type Tool, tool } from '../tools/tool.js';
import type * as McpClient from './mcp-client.js';

const TIMEOUTS = { startTimeoutMs: 60_000, callTimeoutMs: 120_000 };
const MAX_NAME_CHARS = 64;

/** Starts each server in the sandbox, and gives its tools as ordinary ones. */
export async function mcpTools(
  servers: Record<string, { command: string; tags?: string[] }>,
  { root, env }: AgentEnvironment,
): Promise<Tool[]> {
  if (Object.keys(servers).length === 0) return [];
  const clientUrl = pathToFileURL(`${CONTAINER.extras}/mcp-client.mjs`).href;
  const { connectMcpServer } = (await import(clientUrl)) as typeof McpClient;
  const lists = Object.entries(servers).map(async ([name, { command, tags }]) =>
    toolsOf(await connectMcpServer({ name, command, cwd: root, env, ...TIMEOUTS }), name, tags),
  );
  return (await Promise.all(lists)).flat();
}

function toolsOf(connection: McpClient.McpConnection, server: string, tags?: string[]): Tool[] {
  const plainNames = connection.tools.map(({ name }) => `${server}_${name}`.replace(/[^\w-]/g, '_'));
  return connection.tools.map(({ name, description = name, inputSchema, annotations }, index) => {
    const plain = plainNames[index]!;
    const isUsable =
      plain.length <= MAX_NAME_CHARS && plainNames.indexOf(plain) === plainNames.lastIndexOf(plain);
    const { $schema: _dialect, ...schema } = inputSchema;
    return tool({
      name: isUsable ? plain : withHash(plain, `${server}/${name}`),
      description,
      input: z.record(z.string(), z.unknown()),
      inputSchema: schema,
      provider: 'mcp',
      tags,
      readOnly: annotations?.readOnlyHint,
      async run(input) {
        const result = await connection
          .call(name, input)
          .catch((error: unknown) => Promise.reject(new ExplainedError(messageOf(error))));
        if (result.isError) throw new ExplainedError(`The tool failed: ${textOf(result)}`);
        return textOf(result);
      },
    });
  });
}

function withHash(plain: string, original: string): string {
  const ending = `_${createHash('sha256').update(original).digest('hex').slice(0, 8)}`;
  return plain.slice(0, MAX_NAME_CHARS - ending.length) + ending;
}

function textOf({ content, structuredContent }: CallToolResult): string {
  if (content.length === 0 && structuredContent) return JSON.stringify(structuredContent);
  return content
    .map((part) => {
      if (part.type === 'text') return part.text;
      if (part.type === 'resource_link') return part.uri;
      if (part.type === 'resource' && 'text' in part.resource) return part.resource.text;
      return `(${part.type} left out: only text is shown)`;
    })
    .join('\n');
}
