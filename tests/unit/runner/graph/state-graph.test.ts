import { expect, test } from 'vitest';
import * as z from 'zod';
import {
  Agent,
  Command,
  END,
  GraphRecursionError,
  hasToolCalls,
  MemoryCheckpointer,
  StateGraph,
  tool,
  ToolNode,
} from '../../../../src/index.js';
import { selectTools } from '../../../../src/runner/tools/tool.js';
import { MockToolRegistry, scriptedModel, TestAgent } from '../../../../src/testing/index.js';

const user = (text) => ({ messages: [{ role: 'user', text }] });
const weather = { tools: [{ name: 'weather', input: { city: 'Oslo' } }] };
const react = (agent, tools) =>
  new StateGraph()
    .addNode('agent', agent)
    .addNode('tools', new ToolNode({ tools }))
    .addConditionalEdges('agent', (state) => String(hasToolCalls(state)), { true: 'tools', false: END })
    .addEdge('tools', 'agent');

test('a graph streams each node, and a thread keeps its history', async () => {
  const registry = new MockToolRegistry().register('weather', ({ city }) => `Rain in ${city}`);
  const agent = new TestAgent([weather, 'It rains.', 'Still.']);
  const graph = react(agent, registry.tools).compile();

  const nodes = [];
  for await (const { node } of graph.stream(user('Weather?'), { threadId: 'a' })) nodes.push(node);
  const { state } = await graph.invoke(user('And now?'), { threadId: 'a' });

  expect(nodes).toEqual(['agent', 'tools', 'agent']);
  expect(registry.inputsOf('weather')).toEqual([{ city: 'Oslo' }]);
  expect(agent.requests[1].messages.at(-1).results[0].output).toBe('Rain in Oslo');
  expect(state.messages).toHaveLength(6);
});

test('an interrupted thread resumes from its checkpoint, also in another compiled graph', async () => {
  const registry = new MockToolRegistry().register('weather');
  const log = [];
  const hooks = Object.fromEntries(
    ['onGraphStart', 'onInterrupt', 'onResume', 'onGraphEnd'].map((name) => [
      name,
      () => void log.push(name),
    ]),
  );
  const options = { checkpointer: new MemoryCheckpointer(), interruptBefore: ['tools'], hooks };
  const compile = () => react(new Agent(), registry.tools).compile(options);
  const invocation = { threadId: 'a', model: scriptedModel([weather, 'Done.']) };

  expect((await compile().invoke(user('Go'), invocation)).interruptedAt).toBe('tools');
  expect(registry.calls).toEqual([]);
  expect((await compile().invoke({}, invocation)).interruptedAt).toBeUndefined();
  expect([registry.calls.length, log]).toEqual([
    1,
    ['onGraphStart', 'onInterrupt', 'onResume', 'onGraphEnd'],
  ]);
});

test('a Command updates custom state and routes, within the recursion limit', async () => {
  const errors = [];
  const graph = new StateGraph({ count: 0, goal: 3 })
    .addNode(
      'count',
      ({ count, goal }) =>
        new Command({ update: { count: count + 1 }, goto: count + 1 < goal ? 'count' : END }),
    )
    .compile({ recursionLimit: 5, hooks: { onGraphError: (_error, { node }) => errors.push(node) } });

  expect((await graph.invoke()).state.count).toBe(3);
  await expect(graph.invoke({ goal: 6 })).rejects.toThrow(GraphRecursionError);
  expect(errors).toEqual(['count']);
  expect(() =>
    new StateGraph()
      .addNode('a', () => {})
      .addEdge('a', 'b')
      .compile(),
  ).toThrow('no node "b"');
});

test('hooks change, and recover, model and tool calls', async () => {
  const failing = tool({
    name: 'weather',
    description: '',
    input: z.object({ city: z.string() }),
    run: ({ city }) => Promise.reject(new Error(city)),
  });
  const spare = scriptedModel(['From the spare.']);
  const hooks = {
    beforeTool: (call) => ({ ...call, input: { city: 'Bergen' } }),
    onToolError: ({ message }) => `No data for ${message}`,
    afterTool: (result) => ({ ...result, output: `${result.output}!` }),
    onModelError: () => spare({ messages: [] }),
    afterModel: (reply) => ({
      ...reply,
      message: { ...reply.message, text: reply.message.text.toUpperCase() },
    }),
  };

  const { state } = await react(new Agent(), [failing])
    .compile({ hooks })
    .invoke(user('Go'), { model: scriptedModel([weather]) });

  expect(state.messages.slice(2)).toMatchObject([
    { results: [{ output: 'No data for Bergen!', isError: false }] },
    { text: 'FROM THE SPARE.' },
  ]);
});

test('tools are chosen by name, or by any tag, and one without tags passes every tag', () => {
  const tools = Object.entries({ a: ['x'], b: ['y'], c: [] }).map(([name, tags]) =>
    tool({ name, tags, description: '', input: z.object({}), run() {} }),
  );
  const chosen = (choice) =>
    selectTools(tools, choice)
      .map(({ name }) => name)
      .join('');

  expect([{}, { tags: ['x'] }, { use: ['b'] }, { use: [] }, { use: ['b'], tags: ['z'] }].map(chosen)).toEqual(
    ['abc', 'ac', 'b', '', 'bc'],
  );
  expect(() => chosen({ use: ['d'] })).toThrow('There are: a, b, c');
});
