import { readdirSync } from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import { startCli } from '../support/cli.js';
import { imageTask, localTask } from '../support/eval-tasks.js';
import { mockAnthropic } from '../support/mock-anthropic.js';
import { startServe } from '../support/server.js';
import { tempProject } from '../support/temp-project.js';

function remoteProject(server, records) {
  const project = tempProject({ 'tasks.jsonl': records.map((each) => JSON.stringify(each)).join('\n') });
  const start = (line) =>
    startCli(
      ['-C', project.root, '--json', 'eval', ...line.split(' '), '-d', 'tasks.jsonl', '--remote', server.url],
      {
        env: server.clientEnv,
      },
    );
  const run = async (line) => {
    const { exitCode, stdout, stderr } = await start(line);
    return { exitCode, stderr, outcomes: stdout && JSON.parse(stdout).trials.map(({ outcome }) => outcome) };
  };
  return Object.assign(project, { start, run });
}

const stored = ({ home }, part) =>
  readdirSync(home.path('data/jobs')).map((id) => JSON.parse(home.read(`data/jobs/${id}/${part}.json`)));

describe.concurrent('eval --remote', () => {
  test('gold and an agent resolve both layouts, for a client with no engine and no model key', async () => {
    using local = localTask('python');
    const { record } = await imageTask();
    await using mock = await mockAnthropic(({ turn }) =>
      turn === 0 ? { tools: [{ name: 'bash', input: { command: local.solve } }] } : 'Fixed.',
    );
    const policy = { evaluation: true, images: [record.image], network: ['npm'], timeoutMs: 120_000 };
    await using server = await startServe({ env: mock.env, policy });
    using project = remoteProject(server, [local.record, record]);

    for (const line of ['grade -p gold', 'run --no-network']) {
      const result = await project.run(line);
      expect(result, result.stderr).toMatchObject({ exitCode: 0, outcomes: ['resolved', 'resolved'] });
    }

    const init = [
      '-C',
      local.project.root,
      'eval',
      'init',
      '--from-commit',
      'fixed',
      '--test-command',
      local.record.test_command,
      '--remote',
      server.url,
    ];
    expect((await startCli(init, { env: server.clientEnv })).stdout).toMatch(/FAIL_TO_PASS: .*test_half/);

    const sent = stored(server, 'request').map(({ evaluation }) => evaluation);
    const solves = sent.filter(({ work }) => work.kind === 'solve');
    expect(solves).toMatchObject([{ work: { timeoutMs: 120_000 } }, { work: { budget: { maxTurns: 200 } } }]);
    expect(JSON.stringify(solves)).not.toMatch(/test_half|len\(values\)/);
    expect(JSON.stringify(sent)).not.toContain(local.project.root);
  });

  test("an agent's settings reach the worker, as far as the policy grants them", async () => {
    const { record, solve } = await imageTask();
    const memory = 'cat /sys/fs/cgroup/memory.max /sys/fs/cgroup/memory/memory.limit_in_bytes';
    await using mock = await mockAnthropic([
      { tools: [{ name: 'bash', input: { command: `${memory}; ${solve}` } }] },
      'Fixed.',
    ]);
    await using server = await startServe({
      env: mock.env,
      policy: { evaluation: true, images: [record.image] },
    });
    using project = remoteProject(server, [record]);
    project.write('prompt.md', 'Remote: {{task}}');

    const { stdout, stderr } = await project.start(
      'run --no-network --prompt-template prompt.md --memory 1g --effort low',
    );
    expect(JSON.parse(stdout).trials, stderr).toMatchObject([
      { outcome: 'resolved', image: { name: record.image } },
    ]);
    expect(mock.requests[1]).toMatchObject({
      firstUserText: `Remote: ${record.problem_statement}`,
      body: { output_config: { effort: 'low' } },
      lastToolResults: [{ output: expect.stringContaining('1073741824') }],
    });
    expect(await project.run('run --run-id wider --agent claude-code --allow-host *')).toMatchObject({
      exitCode: 2,
      stderr: expect.stringMatching(/claude-code.*"agents".*--allow-host \*.*"network"/),
    });
  });

  test('a spent total leaves the instance pending, a failed job is infrastructure, and Ctrl-C cancels', async () => {
    using local = localTask('python');
    await using mock = await mockAnthropic(() => ({ text: 'Hm', hang: true }));
    await using server = await startServe({
      env: mock.env,
      policy: { evaluation: true, models: ['anthropic/*'] },
    });
    using project = remoteProject(server, [local.record]);

    expect(await project.run('run --total-tokens 10')).toMatchObject({ exitCode: 1, outcomes: ['pending'] });
    expect(await project.run('run -m openai/gpt-4o')).toMatchObject({
      outcomes: ['infrastructure'],
      stderr: expect.stringContaining('does not grant the model'),
    });

    const cli = project.start('run');
    await vi.waitFor(() => expect(mock.requests).toHaveLength(1), 60_000);
    cli.kill('SIGINT');
    expect((await cli).exitCode).toBe(130);
    expect(stored(server, 'job').filter(({ cancelled }) => cancelled)).toHaveLength(1);
  });

  test('the default policy refuses evaluation, the image and the network', async () => {
    await using server = await startServe();
    using project = remoteProject(server, [{ ...(await imageTask()).record, image: undefined }]);

    expect(await project.run('grade -p gold')).toMatchObject({
      exitCode: 2,
      stderr: expect.stringMatching(/"evaluation".*swebench\/sweb\.eval.*"images".*"network"/),
    });
  });
});

test('without a server, an interrupted agent goes on from its last turn', async () => {
  const { record, solve } = await imageTask();
  const fix = { tools: [{ name: 'bash', input: { command: solve } }] };
  await using mock = await mockAnthropic([fix, { text: 'Hm', hang: true }, 'Fixed.']);
  using project = tempProject({ 'tasks.jsonl': JSON.stringify(record) });
  const start = (...args) =>
    startCli(['-C', project.root, '--json', 'eval', 'run', '-d', 'tasks.jsonl', '--no-grade', ...args], {
      env: mock.env,
    });

  const cli = start();
  await vi.waitFor(() => expect(mock.requests).toHaveLength(2), 60_000);
  cli.kill('SIGINT');
  await cli;
  const { folder, trials } = JSON.parse((await start()).stdout);

  expect(trials[0].agent).toMatchObject({ turns: 2, summary: 'Fixed.' });
  expect(project.read(`${folder}/predictions.jsonl`)).toContain('+    return sum(values) / len(values)');
  const replayed = JSON.parse((await start('--run-id', 'again', '--replay', folder)).stdout);
  expect(project.read(`${replayed.folder}/predictions.jsonl`)).toBe(
    project.read(`${folder}/predictions.jsonl`),
  );
});
