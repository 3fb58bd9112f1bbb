import {
  type AgentEvent,
  type Json,
  jsonOf,
  listOf,
  type OutsideAgent,
  textOf,
  TOOL_SERVER,
} from './contract.js';

/** Its side calls and subagents would otherwise be written for other models than the one that gets them. */
const MODEL_VARIABLES = [
  'ANTHROPIC_DEFAULT_HAIKU_MODEL',
  'ANTHROPIC_DEFAULT_SONNET_MODEL',
  'ANTHROPIC_DEFAULT_OPUS_MODEL',
  'CLAUDE_CODE_SUBAGENT_MODEL',
];

export const claudeCode: OutsideAgent = {
  title: 'Claude Code',
  version: '2.1.358',
  apis: ['anthropic'],
  maker: { provider: 'anthropic', models: /claude|anthropic|bedrock|vertex/ },
  release: (version, { arch, isMusl }) => ({
    name: `@anthropic-ai/claude-code-linux-${arch}${isMusl ? '-musl' : ''}`,
    version,
    program: 'claude',
  }),
  launch: ({ state, url, key, model, effort, silenceMs, sessionId, toolsUrl }) => ({
    args: [
      ...'--print --verbose --output-format stream-json --dangerously-skip-permissions'.split(' '),
      // Anthropic runs the first. Edits in a worktree would not be the project's.
      '--disallowedTools=WebSearch,EnterWorktree',
      `--model=${model}`,
      ...(effort ? [`--effort=${effort}`] : []),
      ...(toolsUrl
        ? [
            `--mcp-config=${JSON.stringify({ mcpServers: { [TOOL_SERVER]: { type: 'http', url: toolsUrl } } })}`,
          ]
        : []),
      ...(sessionId ? [`--resume=${sessionId}`] : []),
    ],
    env: {
      CLAUDE_CONFIG_DIR: state,
      ANTHROPIC_BASE_URL: url,
      ANTHROPIC_API_KEY: key,
      IS_SANDBOX: '1',
      CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC: '1',
      CLAUDE_CODE_DISABLE_EXPERIMENTAL_BETAS: '1',
      ...Object.fromEntries(MODEL_VARIABLES.map((name) => [name, model])),
      ...(silenceMs && { API_TIMEOUT_MS: `${silenceMs}`, CLAUDE_STREAM_IDLE_TIMEOUT_MS: `${silenceMs}` }),
    },
  }),
  sessionFiles: ['projects/*/*.jsonl'],
  read(line) {
    if (line.type === 'system' && line.subtype === 'init')
      return [{ type: 'session', id: textOf(line.session_id) }];
    if (line.type === 'result') {
      const text = textOf(line.result) || [line.errors].flat().map(textOf).join('\n');
      return [line.is_error ? { type: 'error', message: text } : { type: 'text', text }];
    }
    return listOf(jsonOf(line.message).content).flatMap(readBlock);
  },
};

function readBlock(block: Json): AgentEvent[] {
  if (block.type === 'tool_use') {
    const [tool, input] = [textOf(block.name), jsonOf(block.input)];
    const writes = /Edit|Write/.test(tool) ? [textOf(input.file_path ?? input.notebook_path)] : [];
    return [{ type: 'call', id: textOf(block.id), tool, input, writes }];
  }
  if (block.type !== 'tool_result') return [];
  const parts = listOf(block.content).map(({ text }) => textOf(text));
  const output = textOf(block.content) || parts.join('\n');
  return [{ type: 'result', id: textOf(block.tool_use_id), output, isError: block.is_error === true }];
}
