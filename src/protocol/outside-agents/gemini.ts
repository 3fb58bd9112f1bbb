import { jsonOf, type OutsideAgent, textOf, TOOL_SERVER } from './contract.js';

export const gemini: OutsideAgent = {
  title: 'Gemini CLI',
  version: '0.72.0',
  apis: ['gemini'],
  maker: { provider: 'gemini', models: /gemini/ },
  release: (version) => ({ name: '@google/gemini-cli', version, program: 'bundle/gemini.js' }),
  launch({ state, url, key, model, effort, sessionId, toolsUrl }) {
    const thinkingConfig = { thinkingLevel: effort?.toUpperCase() };
    const settings = {
      security: { auth: { selectedType: 'gemini-api-key' } },
      privacy: { usageStatisticsEnabled: false },
      general: { enableAutoUpdate: false, enableAutoUpdateNotification: false },
      // Google runs these two.
      tools: { exclude: ['google_web_search', 'web_fetch'] },
      mcpServers: toolsUrl && { [TOOL_SERVER]: { httpUrl: toolsUrl, trust: true } },
      context: { fileName: ['GEMINI.md', 'AGENTS.md'] },
      // All its models that have levels of thinking inherit from this entry.
      modelConfigs: effort && {
        customOverrides: [
          { match: { model: 'chat-base-3' }, modelConfig: { generateContentConfig: { thinkingConfig } } },
        ],
      },
    };
    return {
      args: [
        ...'--output-format stream-json --approval-mode=yolo'.split(' '),
        `--model=${model}`,
        ...(sessionId ? [`--resume=${sessionId}`] : []),
      ],
      env: {
        GEMINI_CLI_HOME: state,
        GOOGLE_GEMINI_BASE_URL: url,
        GEMINI_API_KEY: key,
        GEMINI_CLI_TRUST_WORKSPACE: 'true',
        // It would start Node again by a path that is only the runtime's loader.
        GEMINI_CLI_NO_RELAUNCH: 'true',
      },
      files: { '.gemini/settings.json': JSON.stringify(settings) },
    };
  },
  sessionFiles: ['.gemini/projects.json', '.gemini/tmp/*/.project_root', '.gemini/tmp/*/chats/'],
  read(line) {
    const id = textOf(line.tool_id);
    const error = textOf(jsonOf(line.error).message);
    switch (line.type) {
      case 'init':
        return [{ type: 'session', id: textOf(line.session_id) }];
      case 'message':
        return line.role === 'assistant' ? [{ type: 'text', text: textOf(line.content), isPiece: true }] : [];
      case 'tool_use': {
        const [tool, input] = [textOf(line.tool_name), jsonOf(line.parameters)];
        const writes = tool === 'write_file' || tool === 'replace' ? [textOf(input.file_path)] : [];
        return [{ type: 'call', id, tool, input, writes }];
      }
      case 'tool_result':
        return [
          { type: 'result', id, output: error || textOf(line.output), isError: line.status !== 'success' },
        ];
      case 'result':
        return line.status === 'success' ? [] : [{ type: 'error', message: error }];
      default:
        return [];
    }
  },
};
