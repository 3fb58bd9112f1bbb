import { describe, expect, test } from 'vitest';
import { evalProject, imageTask, jsonLines, outcomes } from '../support/eval-tasks.js';
import { mockAnthropic } from '../support/mock-anthropic.js';

const bash = (command) => ({ tools: [{ name: 'bash', input: { command } }] });

/** Asks the model once, under a name of its own choice, and runs the reply. */
const ASK = `import json, os, subprocess, urllib.request
task = open(os.environ["ORCHEX_TASK_FILE"]).read()
body = {"model": "claude-haiku-4-5", "max_tokens": 999, "stream": True, "messages": [{"role": "user", "content": "command: " + task}]}
headers = {"x-api-key": os.environ["ANTHROPIC_API_KEY"], "anthropic-version": "2026-10-21", "content-type": "application/json"}
request = urllib.request.Request(os.environ["ANTHROPIC_BASE_URL"] + "/v1/messages", json.dumps(body).encode(), headers)
events = [json.loads(line[5:]) for line in urllib.request.urlopen(request) if line.startswith(b"data:")]
subprocess.run("".join(event.get("delta", {}).get("text", "") for event in events), shell=True)
print(os.environ["ORCHEX_MODEL"])`;

const GRAPH = `import { Agent, END, hasToolCalls, StateGraph, ToolNode } from 'orchex-sandbox';
import { system } from '../prompts/system.js';
export default new StateGraph({})
  .addNode('agent', new Agent({ system }))
  .addNode('tools', new ToolNode())
  .addConditionalEdges('agent', (state) => (hasToolCalls(state) ? 'tools' : END))
  .addEdge('tools', 'agent');`;

describe.concurrent('eval run with other agents', () => {
  test('one command tries ours, a graph, a plain command and the oracle, and records how', async () => {
    const { record, solve } = await imageTask();
    using project = evalProject({
      'tasks.jsonl': jsonLines([{ ...record, problem_statement: 'Mend {{folder}}.' }]),
      'template.md': 'In {{folder}}: {{ problem_statement }}',
      'agents/graph.ts': GRAPH,
      'prompts/system.ts': 'export const system: string = "From the graph.";',
    });
    await using mock = await mockAnthropic(({ firstUserText, turn }) =>
      firstUserText.startsWith('command: ') ? solve : turn === 0 ? bash(solve) : 'Done.',
    );
    const model = 'anthropic/claude-sonnet-5-5';
    const line = [
      ...`run -d tasks.jsonl -m ${model} --prompt-template template.md --cpus 1 --no-network`.split(' '),
      ...'--agent built-in --agent agents/graph.ts --agent oracle'.split(' '),
      ...[
        '--agent-command',
        'python3 /opt/ask.py',
        '--agent-setup',
        `cat > /opt/ask.py <<'END'\n${ASK}\nEND`,
      ],
    ];

    const { results, stderr, exitCode } = await project.eval(line, mock.env);
    expect([exitCode, results?.flatMap(outcomes)], stderr).toEqual([0, Array(4).fill('resolved')]);
    expect(results.map((result) => result.model.replace(/-\w{6}\+/, '+'))).toEqual([
      model,
      `graph.ts+${model}`,
      'oracle',
      `command+${model}`,
    ]);
    expect(results[0].experiment).toMatchObject({
      version: expect.stringMatching(/^\d+\.\d+\.\d+/),
      agent: { name: 'built-in' },
      prompt: { template: project.read('template.md'), system: mock.requests[0].system },
      limits: { maxTurns: 250, cpus: 1, timeoutMs: 1_800_000, allowedHosts: [], protectsTests: true },
    });
    for (const { trials } of results)
      expect(trials[0].image).toMatchObject({ name: record.image, id: expect.stringMatching(/^sha256:/) });
    expect(results[3].trials[0].agent).toMatchObject({ turns: 1, summary: model });
    expect(mock.requests.map((each) => [each.model, each.firstUserText.replace('command: ', '')])).toEqual(
      Array(5).fill(['claude-sonnet-5-5', 'In /testbed: Mend {{folder}}.']),
    );
    expect(mock.requests[2].system).toBe('From the graph.');

    project.write('template.md', '{{task}}');
    expect((await project.eval(line, mock.env)).stderr).toContain('another choice of --prompt-template');
  });

  test('an agent that ends its container has had its try', async () => {
    const { record } = await imageTask();
    using project = evalProject({ 'tasks.jsonl': jsonLines([record]) });
    await using mock = await mockAnthropic([
      { tools: [{ name: 'bash', input: { command: 'kill -9 -1; kill 1; sleep 5' } }] },
    ]);
    expect(await project.eval('run -d tasks.jsonl', mock.env)).toMatchObject({
      status: 'complete',
      trials: [{ outcome: 'empty_patch', agent: { failure: { category: 'unfinished' } } }],
    });
  });

  test('a command that never works is not scored, and bad flags are refused', async () => {
    const { record } = await imageTask();
    using project = evalProject({
      'tasks.jsonl': jsonLines([record]),
      'odd.md': '{{task}} {{repo}}',
      'none.md': 'Go.',
    });
    await using mock = await mockAnthropic([]);
    const run = (more) => project.eval(`run -d tasks.jsonl ${more}`, mock.env);

    expect(await run('--agent-command no-such-agent')).toMatchObject({
      exitCode: 1,
      passAtK: [],
      trials: [
        { outcome: 'infrastructure', detail: expect.stringContaining('no-such-agent: command not found') },
      ],
    });
    const refusals = {
      '--agent claude': 'Did you mean "claude-code"?',
      '--agent missing.ts': 'there is no such file',
      '--agent codex -m anthropic/claude-sonnet-5-5': 'does not speak the API',
      '--agent built-in --agent built-in': 'named twice',
      '--prompt-template odd.md': 'holds {{repo}}',
      '--prompt-template none.md': 'Put {{task}} in it',
      '--allow-host https://pypi.org': 'write the host alone',
      '--memory lots': 'Give --memory a size',
    };
    for (const [flags, words] of Object.entries(refusals)) {
      const { exitCode, stderr } = await run(flags);
      expect([exitCode, stderr], flags).toEqual([2, expect.stringContaining(words)]);
      expect(stderr).not.toMatch(/manifest|stream/);
    }
  });
});
