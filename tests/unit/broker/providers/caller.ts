import { openModels } from '../../../../src/broker/providers/models.js';
import { messageSchema, modelReplySchema } from '../../../../src/protocol/model-schema.js';

export const GO = { role: 'user', text: 'Go' };
export const BASH = { name: 'bash', input: { command: 'echo "é😀"' } };
const TOOLS = [
  { name: 'bash', description: 'Runs a command.', inputSchema: { $schema: 'x', type: 'object' } },
];

/** Calls a model as a runner would, through the protocol's schemas. Waits are recorded and not served. */
export function caller({ provider, env }, { model = 'some-model', ...moreEnv } = {}) {
  const delays = [];
  const models = openModels({ env: { ...env, ...moreEnv }, sleep: async (delay) => void delays.push(delay) });
  const client = models.client(models.resolve({ provider, model }), 'a');
  async function call(history = [GO], options = {}) {
    const messages = messageSchema.array().parse(JSON.parse(JSON.stringify(history)));
    const { signal } = new AbortController();
    return modelReplySchema.parse(
      await client.complete({ system: 'Be brief.', tools: TOOLS, messages }, { signal, ...options }),
    );
  }
  return { call, delays };
}

export const resultsFor = ({ message }, output = 'ok') => ({
  role: 'tool',
  results: message.toolCalls.map(({ id }) => ({ callId: id, output, isError: output === '' })),
});
