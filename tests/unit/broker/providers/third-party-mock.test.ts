import { LLMock } from '@copilotkit/aimock';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { BASH, caller, GO, resultsFor } from './caller.js';

// Our own mocks share our reading of each API. This one was written by others.
const mock = new LLMock({ port: 0, host: '127.0.0.1' });
const toolCall = { name: BASH.name, arguments: JSON.stringify(BASH.input) };
mock.on({ hasToolResult: true }, { content: 'Both commands ran.' });
mock.on({ userMessage: 'Go' }, { toolCalls: [toolCall, toolCall] });
mock.on({ userMessage: 'Spend' }, { error: { message: 'No credit', type: 'billing_error' }, status: 402 });
beforeAll(() => mock.start().then(() => {}));
afterAll(() => mock.stop());

test.each(['anthropic', 'openai', 'gemini', 'deepseek', 'ollama', 'compatible'])(
  '%s talks to aimock',
  async (provider) => {
    const prefix = provider.toUpperCase();
    const env = {
      [`${prefix}_API_KEY`]: 'any-key',
      [`${prefix}_BASE_URL`]: provider === 'anthropic' ? mock.url : `${mock.url}/v1`,
    };
    const { call } = caller({ provider, env });

    const first = await call();
    expect(first).toMatchObject({ stop: 'tool_use', message: { toolCalls: [BASH, BASH] } });
    expect(await call([GO, first.message, resultsFor(first)])).toMatchObject({
      stop: 'end',
      message: { text: 'Both commands ran.' },
    });
    await expect(call([{ role: 'user', text: 'Spend' }])).rejects.toMatchObject({ exitCode: 3 });
  },
);
