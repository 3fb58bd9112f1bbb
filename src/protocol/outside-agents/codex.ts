import {
  type AgentEvent,
  type Json,
  jsonOf,
  listOf,
  type OutsideAgent,
  textOf,
  TOOL_SERVER,
} from './contract.js';

export const codex: OutsideAgent = {
  title: 'Codex',
  version: '0.177.4',
  apis: ['responses'],
  maker: { provider: 'openai', models: /gpt|codex|\bo\d|openai|azure/ },
  release: (version, { arch }) => ({
    name: '@openai/codex',
    version: `${version}-linux-${arch}`,
    program: `vendor/${arch === 'x64' ? 'x86_64' : 'aarch64'}-unknown-linux-musl/bin/codex`,
  }),
  launch({ state, url, key, model, effort, silenceMs, sessionId, toolsUrl }) {
    const settings = {
      model,
      model_reasoning_effort: effort,
      // Its built-in provider would try WebSockets.
      model_provider: 'gateway',
      'model_providers.gateway.name': 'gateway',
      'model_providers.gateway.base_url': `${url}/v1`,
      'model_providers.gateway.env_key': 'OPENAI_API_KEY',
      'model_providers.gateway.wire_api': 'responses',
      'model_providers.gateway.stream_idle_timeout_ms': silenceMs,
      [`mcp_servers.${TOOL_SERVER}.url`]: toolsUrl,
      // Otherwise the model sees our tools only if it searches for them.
      [`mcp_servers.${TOOL_SERVER}.omit_tools_from`]: toolsUrl && ['deferred'],
      web_search: 'disabled',
      'analytics.enabled': false,
      // A login shell would replace the PATH that leads to the project's toolchains.
      allow_login_shell: false,
    };
    const lines = Object.entries(settings).flatMap(([name, value]) =>
      value === undefined ? [] : `${name} = ${JSON.stringify(value)}\n`,
    );
    return {
      args: [
        ...'exec --json --skip-git-repo-check --dangerously-bypass-approvals-and-sandbox'.split(' '),
        ...(sessionId ? ['resume', sessionId] : []),
        '-',
      ],
      env: { CODEX_HOME: state, OPENAI_API_KEY: key },
      files: { 'config.toml': lines.join('') },
    };
  },
  sessionFiles: ['sessions/'],
  read(line) {
    if (line.type === 'thread.started') return [{ type: 'session', id: textOf(line.thread_id) }];
    if (line.type === 'turn.failed') return [{ type: 'error', message: textOf(jsonOf(line.error).message) }];
    const item = jsonOf(line.item);
    if (item.type === 'agent_message') return [{ type: 'text', text: textOf(item.text) }];
    const call = callOf(item);
    if (!call || line.type !== 'item.completed') return call ? [call] : [];
    const output = textOf(item.aggregated_output);
    return [call, { type: 'result', id: textOf(item.id), output, isError: item.status !== 'completed' }];
  },
};

function callOf(item: Json): AgentEvent | undefined {
  const call = { type: 'call', id: textOf(item.id) } as const;
  if (item.type === 'command_execution') return { ...call, tool: 'shell', input: { command: item.command } };
  if (item.type === 'mcp_tool_call')
    return { ...call, tool: textOf(item.tool), input: jsonOf(item.arguments) };
  if (item.type !== 'file_change') return undefined;
  const writes = listOf(item.changes).map(({ path }) => textOf(path));
  return { ...call, tool: 'apply_patch', input: { path: writes.join(' ') }, writes };
}
