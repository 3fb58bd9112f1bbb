// Each real program, in a sandbox, against a mock of its API.
import { describe, expect, test } from 'vitest';
import { AGENT_NAMES, OUTSIDE_AGENTS } from '../../src/protocol/outside-agents/catalog.js';
import { manifestProject, printed } from '../support/cli.js';
import { evalProject, imageTask, jsonLines } from '../support/eval-tasks.js';
import { mockForAgents } from '../support/mock-for-agents.js';
import { startServe } from '../support/server.js';
import { busyboxImage, testEngine } from '../support/test-images.js';

const call = (name, input, namespace) => ({ tool: { name, input, namespace } });
const inCodex = (tool, input) =>
  call('exec', `text(await tools.${tool}(${JSON.stringify(input)}))`, 'functions');

/** How each agent's model writes a file, runs a command and calls one of our tools. Some must read a file before they may replace it. */
const TOOLS = {
  'claude-code': {
    write: (path, content) => [
      call('Read', { file_path: `/workspace/${path}` }),
      call('Write', { file_path: `/workspace/${path}`, content }),
    ],
    shell: (command) => call('Bash', { command }),
    ours: (name, input) => call(`mcp__orchex__${name}`, input),
  },
  codex: {
    write: (path, content) => [
      inCodex('apply_patch', `*** Begin Patch\n*** Update File: ${path}\n@@\n-old\n+${content}*** End Patch`),
    ],
    shell: (cmd) => inCodex('exec_command', { cmd }),
    ours: (name, input) => inCodex(`mcp__orchex__${name}`, input),
  },
  gemini: {
    write: (path, content) => [call('write_file', { file_path: path, content })],
    shell: (command) => call('run_shell_command', { command, description: 'Run it' }),
    ours: (name, input) => call(`mcp_orchex_${name}`, input),
  },
  opencode: {
    write: (path, content) => [
      call('read', { filePath: `/workspace/${path}` }),
      call('write', { filePath: `/workspace/${path}`, content }),
    ],
    shell: (command) => call('bash', { command }),
    ours: (name, input) => call(`orchex_${name}`, input),
  },
};

const PLAN = 'Put the right word in answer.txt, and keep to the files that you own.';
const FILES = { 'answer.txt': 'old\n', 'locked.txt': 'old\n', 'sealed.txt': 'old\n' };
const streamOf = (agent, more) => ({
  agent,
  plan: PLAN,
  owns: ['answer.txt', 'seen/'],
  verify: ['grep right answer.txt'],
  ...more,
});
/** Replies in the order of the requests. A function is called at its turn. */
const inTurn = (replies) => () => {
  const reply = replies.shift() ?? { text: 'One reply too many.' };
  return typeof reply === 'function' ? reply() : reply;
};

test('every agent is in this suite', () => {
  expect(Object.keys(TOOLS)).toEqual(AGENT_NAMES);
});

describe.concurrent.each(Object.entries(TOOLS))('%s', (agent, { write, shell, ours }) => {
  test("resolves a benchmark's task, as root in the task's own image", async () => {
    const { record, solve } = await imageTask();
    using project = evalProject({ 'tasks.jsonl': jsonLines([record]) });
    const replies = [shell(`echo "uid $(id -u) in $PWD $CONDA_DEFAULT_ENV"; ${solve}`), { text: 'Mended.' }];
    await using mock = await mockForAgents(inTurn(replies));

    const result = await project.eval(`run -d tasks.jsonl --no-network --agent ${agent}`, mock.env);
    expect(result.trials, result.stderr).toMatchObject([
      { outcome: 'resolved', agent: { summary: 'Mended.' } },
    ]);
    expect(result.experiment.agent).toEqual({ name: agent, version: OUTSIDE_AGENTS[agent].version });
    expect(mock.requests.at(-1).history).toContain('uid 0 in /testbed testbed');
    expect(mock.requests.at(-1).history).not.toContain('verified in a fresh sandbox');
  });

  test('edits its file, is refused others, is healed in the same conversation, and never holds the key', async () => {
    // The two halves keep the command itself from matching.
    const search = (start, end) =>
      `grep -rlsa -e "${start}""${end}" /proc/[0-9]*/environ /orchex/home /orchex/etc /etc /tmp /workspace`;
    const replies = [
      ...write('answer.txt', 'wrong\n'),
      ...write('locked.txt', 'mine\n'),
      shell('echo mine > sealed.txt'),
      { text: 'My first answer.' },
      { text: 'Yes.' },
      shell(
        `mkdir seen; ${search('sk-mock-for', '-agents')} > seen/key; ${search('orchex-gateway', '-placeholder')} > seen/placeholder; ` +
          'echo "$PATH $PASSED" > /tmp/seen; cut -d" " -f1 /tmp/seen > seen/path; cat /tmp/seen; echo right > answer.txt',
      ),
      { text: 'Now it is right.' },
    ];
    const turns = replies.length;
    await using mock = await mockForAgents(inTurn(replies));
    const sandbox = { env: { PATH: '/opt/mine:/usr/local/bin:/usr/bin:/bin' }, passEnv: ['PASSED'] };
    using project = manifestProject({ effort: 'low', streams: { s: streamOf(agent, { sandbox }) } }, FILES);

    const run = await project.run({ env: { ...mock.env, PASSED: 'a-passed-secret' } });

    expect([run.exitCode, mock.rejections, run.warnings], run.stderr).toEqual([0, [], []]);
    expect(run.streams.s).toMatchObject({
      summary: 'Now it is right.',
      refusedWrites: ['locked.txt', 'sealed.txt'],
    });
    expect(run.streams.s.filesChanged).toEqual(['answer.txt', 'seen/key', 'seen/path', 'seen/placeholder']);
    expect(['answer.txt', 'locked.txt', 'sealed.txt', 'seen/key'].map(project.read)).toEqual([
      'right\n',
      'old\n',
      'old\n',
      '',
    ]);
    expect(project.read('seen/placeholder')).toContain('environ');
    expect(project.read('seen/path')).toContain('/opt/mine:');

    const [first, last] = [mock.requests[0], mock.requests.at(-1)];
    expect(first.history).toMatch(/You own.*answer\.txt.*Verify commands.*grep right/);
    expect(JSON.stringify(first.body)).toMatch(/"(effort|thinkingLevel)":"low"/i);
    expect(last.history).toMatch(
      /My first answer\..*Is the plan done.*An earlier attempt at this goal failed.*\/opt\/mine/,
    );
    expect(last.history).not.toContain('a-passed-secret');

    expect(run.tokensUsed).toMatchObject({ input: 100 * turns, output: 10 * turns });
    expect(run.costUsd).toBeGreaterThan(0);
    expect(project.events().filter(({ type }) => type === 'discarded')).toEqual([]);
    expect(run.stderr).toContain('echo mine > sealed.txt');
    await project.cli(['report', '--out', project.path('report.html')]);
    expect(project.read('report.html')).toContain('sealed.txt');
  });

  test('asks for a file, gets it in the same conversation, takes feedback and gives up', async () => {
    await using mock = await mockForAgents(
      inTurn([
        shell('echo right > answer.txt; echo first-step'),
        ours('request_access', { paths: ['locked.txt'], reason: 'The word goes there too.' }),
        shell('echo mine > locked.txt'),
        { text: 'Both are written.' },
        ours('give_up', { reason: 'There is no third file.' }),
      ]),
    );
    using project = manifestProject({ streams: { s: streamOf(agent) } }, FILES);
    const cli = (...words) => project.cli(words, { env: mock.env });

    const asked = await project.run({ env: mock.env });
    expect([asked.exitCode, asked.streams?.s.approval?.access.paths], asked.stderr).toEqual([
      4,
      ['locked.txt'],
    ]);
    expect(JSON.stringify(mock.requests[0].body)).toContain(
      'Ask the user for what the plan cannot be done without',
    );

    const granted = await cli('approve');
    expect([granted.exitCode, ...['answer.txt', 'locked.txt'].map(project.read)], granted.stderr).toEqual([
      0,
      'right\n',
      'mine\n',
    ]);
    expect(mock.requests[2].history).toMatch(/first-step.*Granted: locked\.txt/);

    const ended = await cli('continue', 's', 'Do the third file.');
    expect([ended.exitCode, ended.stdout]).toEqual([1, expect.stringContaining('There is no third file.')]);
    expect(mock.requests[4].history).toMatch(/Both are written\..*Do the third file\./);
    expect([mock.requests.length, mock.rejections]).toEqual([5, []]);
  });

  test('on a server, goes on after a spent budget and after a rejection', async () => {
    await using mock = await mockForAgents(
      inTurn([
        shell('echo right > answer.txt; echo first-step'),
        shell('echo second-step'),
        { text: 'Ready for review.' },
        shell('echo right, please > answer.txt'),
        { text: 'Polite now.' },
      ]),
    );
    await using server = await startServe({ env: mock.env, policy: { agents: [agent] } });
    const withTurns = (maxTurns) => ({
      approval: { diff: true },
      streams: { s: streamOf(agent, { budget: { maxTurns } }) },
    });
    using project = manifestProject(withTurns(2), FILES);
    const remote = { args: ['--remote', server.url], env: server.clientEnv };
    const decide = (...words) => project.cli([...words, ...remote.args], { env: remote.env });

    const spent = await project.run(remote);
    expect([spent.streams?.s.error, mock.requests.length], spent.stderr).toEqual([
      expect.stringContaining('maxTurns'),
      2,
    ]);

    project.setManifest(withTurns(10));
    const waiting = await project.run(remote);
    expect(waiting.exitCode, waiting.stderr).toBe(4);
    expect(mock.requests[2].history).toMatch(/first-step.*You were interrupted/);

    const rejected = await decide('reject', 's', '--reason', 'Say please.');
    expect(rejected.exitCode, rejected.stderr).toBe(4);
    expect(mock.requests[3].history).toMatch(/first-step.*Ready for review\..*Say please\./);
    expect((await decide('approve', 's')).exitCode).toBe(0);
    expect([project.read('answer.txt'), mock.requests.length]).toEqual(['right, please\n', 5]);
  });
});

test.concurrent(
  'a killed run goes on in the same conversation, and a finished agent is not asked again',
  async () => {
    const { shell } = TOOLS.codex;
    let cli;
    const kill = async () => (cli.kill('SIGKILL'), await cli, { text: 'Never read.' });
    await using mock = await mockForAgents(
      inTurn([shell('echo right > answer.txt; echo first-step'), kill, { text: 'Done.' }]),
    );
    const verify = ['grep right answer.txt && sleep 5'];
    using project = manifestProject({ streams: { s: streamOf('codex', { verify }) } }, FILES);

    await (cli = project.cli(['run'], { env: mock.env }));
    cli = project.cli(['run'], { env: mock.env });
    await printed(cli, 'verify: grep');
    await kill();
    const run = await project.run({ env: mock.env });

    expect([run.exitCode, run.streams?.s.summary, mock.requests.length], run.stderr).toEqual([0, 'Done.', 3]);
    expect(mock.requests[2].history).toMatch(/first-step.*You were interrupted/);
    expect(project.read('answer.txt')).toBe('right\n');
  },
);

test.concurrent(
  'the streams of a run use different agents and APIs, and one an image with nothing but a shell',
  async () => {
    await using mock = await mockForAgents(({ api }) => ({ text: `Through ${api}.` }));
    const stream = (more) => ({ plan: 'Look at the project, and say what you think of it.', ...more });
    using project = manifestProject({
      agent: 'opencode',
      model: 'compatible/local-model',
      execution: { concurrency: 2 },
      streams: {
        chat: stream(),
        responses: stream({ model: 'openai/gpt-5.6-terra' }),
        gemini: stream({ model: 'gemini/gemini-3.5-flash' }),
        bare: stream({ agent: 'codex', sandbox: { image: await busyboxImage(await testEngine()) } }),
        own: stream({ agent: 'built-in' }),
      },
    });
    const run = await project.run({ env: mock.env });
    expect([run.exitCode, mock.rejections], run.stderr).toEqual([0, []]);
    expect(Object.values(run.streams).map(({ summary }) => summary)).toEqual(
      ['chat', 'responses', 'gemini', 'responses', 'chat'].map((api) => `Through ${api}.`),
    );
  },
);

describe.concurrent('an agent that cannot work fails its stream, and says why', () => {
  test.each(AGENT_NAMES)('%s, whose provider rejects its calls', async (agent) => {
    await using mock = await mockForAgents(() => Promise.reject(new Error('no such luck')));
    using project = manifestProject({ streams: { s: streamOf(agent, { verify: ['true'] }) } }, FILES);
    const run = await project.run({ env: mock.env });
    expect([run.exitCode, run.streams?.s.error], run.stderr).toEqual([
      1,
      expect.stringContaining('no such luck'),
    ]);
  });

  test('an outage keeps the work for the next run, which also follows an approved plan', async () => {
    let isDown = false;
    const replies = inTurn([
      { text: 'I will write one word.' },
      () => ((isDown = true), TOOLS.codex.shell('echo right > answer.txt')),
      { text: 'Done.' },
    ]);
    await using mock = await mockForAgents(() =>
      isDown ? Promise.reject(Object.assign(new Error('down'), { status: 503 })) : replies(),
    );
    using project = manifestProject({ approval: { plan: true }, streams: { s: streamOf('codex') } }, FILES);
    expect((await project.run({ env: mock.env })).exitCode).toBe(4);
    const approved = await project.cli(['approve', 's'], { env: mock.env });
    expect(approved.stdout + approved.stderr).toContain('Run again later');

    isDown = false;
    const run = await project.run({ env: mock.env });
    expect([run.exitCode, project.read('answer.txt')], run.stderr).toEqual([0, 'right\n']);
    expect(mock.requests.at(-1).history).toMatch(
      /approved plan.*I will write one word.*You were interrupted/,
    );
  });

  test('an image that cannot run it', async () => {
    await using mock = await mockForAgents(() => ({ text: 'Never asked.' }));
    const sandbox = { image: await busyboxImage(await testEngine()) };
    using project = manifestProject({ streams: { s: streamOf('opencode', { sandbox }) } }, FILES);
    expect((await project.run({ env: mock.env })).streams.s.error).toContain('such as the default image');
  });

  test('a version that does not exist', async () => {
    await using mock = await mockForAgents(() => ({ text: 'Never asked.' }));
    using project = manifestProject({ streams: { s: streamOf('gemini@0.0.9999') } }, FILES);
    expect((await project.run({ env: mock.env })).streams.s.error).toMatch(
      /no version 0\.0\.9999[^]*`agent: gemini`/,
    );
  });
});
