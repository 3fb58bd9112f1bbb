import type { ModelApi } from '../model.js';
import {
  type AgentEvent,
  type Json,
  jsonOf,
  type OutsideAgent,
  patchedFiles,
  textOf,
  TOOL_SERVER,
} from './contract.js';

/** For each API, its name for the provider, the client that it has built in, and its option for the effort. */
const CLIENTS: Record<ModelApi, { id: string; npm: string; path: string; effort(level: string): Json }> = {
  anthropic: { id: 'anthropic', npm: '@ai-sdk/anthropic', path: '/v1', effort: (effort) => ({ effort }) },
  responses: {
    id: 'openai',
    npm: '@ai-sdk/openai',
    path: '/v1',
    effort: (reasoningEffort) => ({ reasoningEffort }),
  },
  chat: {
    id: 'gateway',
    npm: '@ai-sdk/openai-compatible',
    path: '/v1',
    effort: (reasoningEffort) => ({ reasoningEffort }),
  },
  gemini: {
    id: 'google',
    npm: '@ai-sdk/google',
    path: '/v1beta',
    effort: (thinkingLevel) => ({ thinkingConfig: { thinkingLevel } }),
  },
};

export const opencode: OutsideAgent = {
  title: 'opencode',
  version: '1.19.5',
  apis: ['anthropic', 'responses', 'gemini', 'chat'],
  release: (version, { arch, isMusl }) => ({
    // The baseline build also runs on processors and emulators without AVX2.
    name: `opencode-linux-${arch}${arch === 'x64' ? '-baseline' : ''}${isMusl ? '-musl' : ''}`,
    version,
    program: 'bin/opencode',
  }),
  launch({ state, api, url, key, model, effort, silenceMs, sessionId, toolsUrl }) {
    const client = CLIENTS[api];
    const name = `${client.id}/${model}`;
    const provider = {
      npm: client.npm,
      options: { baseURL: url + client.path, apiKey: key, timeout: silenceMs, chunkTimeout: silenceMs },
      models: { [model]: { options: effort && client.effort(effort) } },
    };
    const settings = {
      model: name,
      small_model: name,
      enabled_providers: [client.id],
      provider: { [client.id]: provider },
      mcp: toolsUrl && { [TOOL_SERVER]: { type: 'remote', url: toolsUrl, oauth: false } },
      share: 'disabled',
      // Its copies of the project, for undoing, would count against the disk limit.
      snapshot: false,
    };
    const off = ['AUTOUPDATE', 'MODELS_FETCH', 'LSP_DOWNLOAD', 'DEFAULT_PLUGINS'];
    return {
      // A title saves the model call that would write one.
      args: [
        'run',
        '--format=json',
        '--auto',
        `--model=${name}`,
        sessionId ? `--session=${sessionId}` : '--title=stream',
      ],
      env: {
        OPENCODE_CONFIG_CONTENT: JSON.stringify(settings),
        OPENCODE_DB: `${state}/sessions.db`,
        ...Object.fromEntries(off.map((feature) => [`OPENCODE_DISABLE_${feature}`, '1'])),
      },
    };
  },
  sessionFiles: ['sessions.db', 'sessions.db-wal'],
  read(line) {
    const part = jsonOf(line.part);
    if (line.type === 'step_start') return [{ type: 'session', id: textOf(line.sessionID) }];
    if (line.type === 'text') return [{ type: 'text', text: textOf(part.text) }];
    if (line.type === 'tool_use') return readTool(part);
    const { data, name } = jsonOf(line.error);
    return line.type === 'error' ? [{ type: 'error', message: textOf(jsonOf(data).message ?? name) }] : [];
  },
};

/** It reports a call only when that has ended. */
function readTool(part: Json): AgentEvent[] {
  const { input: given, output, error, status, metadata } = jsonOf(part.state);
  const [id, tool, input] = [textOf(part.callID), textOf(part.tool), jsonOf(given)];
  const writes =
    tool === 'write' || tool === 'edit' ? [textOf(input.filePath)] : patchedFiles(input.patchText);
  const isError = status === 'error' || Boolean(jsonOf(metadata).exit);
  return [
    { type: 'call', id, tool, input, writes },
    { type: 'result', id, output: textOf(output ?? error), isError },
  ];
}
