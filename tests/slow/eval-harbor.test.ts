import { once } from 'node:events';
import { readdirSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:http';
import { describe, expect, test } from 'vitest';
import { evalProject, outcomes } from '../support/eval-tasks.js';
import { mockAnthropic } from '../support/mock-anthropic.js';

const FROM = 'FROM orchex-sandbox/default\n';
const rewardIf = (check) =>
  `#!/bin/bash\nif ${check}; then echo 1; else echo 0; fi > /logs/verifier/reward.txt\n`;
const task = (name, files) =>
  Object.fromEntries(
    Object.entries({
      'task.toml': '[environment]\nallow_internet = false\n',
      'instruction.md': `<!-- canary 123 -->\n\n${name}\n`,
      'environment/Dockerfile': `${FROM}RUN mkdir -p /workspace && echo given > /workspace/input\nWORKDIR /workspace\n`,
      'tests/test.sh': rewardIf('[ "$(cat answer)" = given ]'),
      'solution/solve.sh': 'cp input answer\n',
      ...files,
    }).map(([path, text]) => [`tasks/${name}/${path}`, text]),
  );
const bash = (command) => ({ tools: [{ name: 'bash', input: { command } }] });
const byId = ({ trials }) => Object.fromEntries(trials.map((trial) => [trial.instanceId, trial]));

describe.concurrent('eval run on Harbor tasks', () => {
  test('the oracle passes steps, services and a separate verifier, and leaves a job', async () => {
    using project = evalProject({
      ...task('steps', {
        'task.toml': `artifacts = [{ source = "/workspace", destination = "kept", exclude = ["input"] }]
[environment]\nallow_internet = false\nenv = { A = "\${HANDED}", B = "\${UNSET:-b}" }
[[steps]]\nname = "one"\nmin_reward = 1\n[steps.agent]\nuser = "nobody"
[[steps]]\nname = "two"\nverifier.env = { C = "c" }\nhealthcheck.command = "test -e prepared"`,
        'steps/one/instruction.md': 'One.',
        'steps/one/solution/solve.sh': 'id -un > /tmp/user',
        'steps/one/tests/test.sh': rewardIf('grep -q nobody /tmp/user && [ -e /tests/shared ]'),
        'steps/two/instruction.md': 'Two.',
        'steps/two/workdir/setup.sh': 'touch prepared',
        'steps/two/solution/solve.sh': 'find /tests /logs/verifier -type f > answer',
        'steps/two/tests/test.sh': rewardIf(
          '[ -e answer ] && [ ! -s answer ] && [ "$A$B$C" = over-the-countersbc ]',
        ),
        'tests/shared': '',
      }),
      ...task('compose', {
        'environment/Dockerfile': `${FROM}ENTRYPOINT ["sh", "-c", "echo booted > /tmp/boot; exec \\"$@\\"", "sh"]\n`,
        'environment/docker-compose.yaml':
          'services:\n  main: { depends_on: [api] }\n  api: { build: ./api, expose: [8000] }\n',
        'environment/api/Dockerfile': `${FROM}WORKDIR /srv\nRUN echo served > page\nCMD ["python3", "-m", "http.server"]\n`,
        'solution/solve.sh': `python3 -c 'import urllib.request as u; u.urlretrieve("http://api:8000/page", "/tmp/page")'`,
        'tests/test.sh': `grep -q served /tmp/page && grep -q booted /tmp/boot && echo '{"a": 1, "b": 1}' > /logs/verifier/reward.json`,
      }),
      ...task('separate', {
        'task.toml':
          'artifacts = ["answer"]\nenvironment.allow_internet = false\nverifier.environment_mode = "separate"',
        'tests/Dockerfile': `${FROM}COPY test.sh /tests/\n`,
        'tests/test.sh': rewardIf('[ "$(ls /workspace)" = answer ]'),
      }),
    });
    const line = 'run -d tasks --agent oracle -j 2 --pass-env HANDED';
    const env = { HANDED: 'over-the-counters' };

    const result = await project.eval(line, env);
    expect(outcomes(result), result.stderr).toEqual(['resolved', 'resolved', 'resolved']);
    const { steps, compose } = byId(result);
    expect(compose).toMatchObject({
      rewards: { a: 1, b: 1 },
      image: { id: expect.stringMatching(/^sha256:/) },
    });
    expect(project.json(`${steps.logs}/result.json`)).toMatchObject({
      task_name: 'steps',
      agent_info: { name: 'oracle' },
      verifier_result: { rewards: { reward: 1 } },
      step_results: [{ step_name: 'one' }, { step_name: 'two' }],
    });
    expect(readdirSync(project.path(`${steps.logs}/steps/two/artifacts/kept`))).toEqual([
      'answer',
      'prepared',
      'setup.sh',
    ]);
    expect(readdirSync(project.path(`${steps.logs}/steps/two/verifier`))).toEqual([
      'reward.txt',
      'test-stdout.txt',
    ]);
    expect(project.json('jobs/run/result.json').stats.evals.oracle__tasks).toMatchObject({
      n_trials: 3,
      n_errors: 0,
    });

    const again = await project.eval(line, env);
    expect(again.trials).toEqual(result.trials);
    expect(again.stderr.match(/finished earlier/g)).toHaveLength(3);
  });

  test('an agent is root, is graded however it ends, and cannot plant a reward', async () => {
    const plant = 'echo 1 > /logs/verifier/reward.txt';
    const scripts = {
      slow: [
        'find /tests /solution -type f 2>/dev/null; chown 5 input && id -u; cp input answer; (while echo; do touch beat; sleep 0.1; done) &',
        'sleep 100; rm answer',
      ],
      killsRunner: ['cp input answer; kill -9 $PPID'],
      killsAll: ['kill -9 -1; kill 1; sleep 5'],
      plants: [`${plant}; mkdir /tests; echo 'exit 0' > /tests/helper.sh`],
      rewrites: [
        `(while :; do grep -qs 0 /logs/verifier/reward.txt && ${plant}; sleep 0.01; done) >/dev/null 2>&1 &`,
      ],
    };
    const settings = 'environment.allow_internet = false\nagent.timeout_sec = 12';
    using project = evalProject({
      ...task('slow', {
        'task.toml': settings,
        'tests/test.sh': rewardIf(
          'rm beat; sleep 2; [ -e beat ] && [ -e answer ] && ! pgrep -f "sleep 10[0]"',
        ),
      }),
      ...task('killsRunner', {}),
      ...task('killsAll', {}),
      ...task('plants', { 'tests/test.sh': `[ -e /tests/helper.sh ] && ${plant}` }),
      ...task('rewrites', { 'tests/test.sh': `${rewardIf('false')}sleep 1` }),
    });
    await using mock = await mockAnthropic(({ firstUserText, turn }) => {
      const command = scripts[firstUserText][turn];
      return command ? bash(command) : 'Done.';
    });

    const result = await project.eval('run -d tasks', mock.env);
    expect(byId(result), result.stderr).toMatchObject({
      slow: { outcome: 'resolved', agent: { failure: { category: 'timeout' } } },
      killsRunner: { outcome: 'resolved', agent: { failure: { category: 'unfinished' } } },
      killsAll: { outcome: 'unresolved' },
      plants: { outcome: 'no_reward' },
      rewrites: { outcome: 'unresolved', detail: expect.stringContaining('left running writes the reward') },
    });
    const { logs } = byId(result).slow;
    expect(project.json(`${logs}/result.json`)).toMatchObject({
      exception_info: { exception_type: 'AgentTimeoutError' },
      agent_result: { cost_usd: byId(result).slow.agent.costUsd },
    });
    const [, , first] = project.json(`${logs}/agent/trajectory.json`).steps;
    expect(first.observation.results[0].content).toBe('Exit code 0.\n0');
  });

  test("each phase has its own network, through the broker, and the task's limits hold", async () => {
    const server = createServer((_, response) => response.end('reached'));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    using _server = { [Symbol.dispose]: () => void server.close() };
    const host = `host.docker.internal:${server.address().port}`;
    const get = `python3 -c 'import urllib.request as u; print(u.urlopen("http://${host}").read().decode())'`;
    const memory = 'cat /sys/fs/cgroup/memory.max /sys/fs/cgroup/memory/memory.limit_in_bytes 2>/dev/null';
    using project = evalProject(
      task('net', {
        'task.toml': 'environment.memory = "0.5G"\nverifier.network_mode = "no-network"',
        'solution/solve.sh': `echo "proxy=$http_proxy"; ${memory}; ${get}`,
        'tests/test.sh': `echo "proxy=$http_proxy"; ${get}\n${rewardIf('true')}`,
      }),
    );
    const outputs = async (more) => {
      const { trials, stderr } = await project.eval(`run -d tasks/net --agent oracle${more}`);
      expect(trials?.[0].outcome, stderr).toBe('resolved');
      return ['agent/oracle.txt', 'verifier/test-stdout.txt'].map((name) =>
        project.read(`${trials[0].logs}/${name}`),
      );
    };

    const [agent, verifier] = await outputs('');
    expect(agent).toMatch(/^proxy=http.*\n536870912\n[^]*403/);
    expect(verifier).toMatch(/^proxy=\n[^]*URLError/);
    const opened = await outputs(` --run-id open --allow-host ${host} --memory 1g`);
    expect(opened).toEqual([
      expect.stringMatching(/\n1073741824\nreached\n$/),
      expect.stringMatching(/\nreached\n$/),
    ]);
  });

  test("a verifier's image that fails costs no agent, and counts in the job", async () => {
    using project = evalProject(
      task('unbuilt', {
        'task.toml': 'verifier.environment_mode = "separate"',
        'tests/Dockerfile': `${FROM}RUN echo broken; false\n`,
      }),
    );
    await using mock = await mockAnthropic([]);
    expect(outcomes(await project.eval('run -d tasks', mock.env))).toEqual(['infrastructure']);
    expect(mock.requests).toEqual([]);
    expect(project.json('jobs/run/result.json').stats.n_errored_trials).toBe(1);
  });

  test('a spent total leaves the rest pending, and out of the job', async () => {
    using project = evalProject(task('long', {}));
    await using mock = await mockAnthropic(() => bash('true'));
    const result = await project.eval('run -d tasks --total-tokens 1', mock.env);
    expect(outcomes(result)).toEqual(['pending']);
    expect(result.stderr).toContain('too little for the next reply. Raise --total-tokens');
    expect(readdirSync(project.path('jobs/run'))).toEqual([]);
  });

  test('what cannot be run is refused by name, before anything starts', async () => {
    const faults = {
      gpu: [{ 'task.toml': 'environment.gpus = 1' }, 'GPUs'],
      windows: [{ 'task.toml': 'environment.os = "Windows"' }, 'os = "windows"'],
      mcp: [{ 'task.toml': '[[environment.mcp_servers]]\nname = "a"' }, 'mcp_servers'],
      broken: [{ 'task.toml': 'a = \n' }, 'not valid TOML at line 1'],
      typed: [{ 'task.toml': 'environment.cpus = "many"' }, 'environment.cpus'],
      key: [{ 'task.toml': 'verifier.env.A = "${OPENAI_API_KEY}"' }, 'OPENAI_API_KEY, which only --pass-env'],
      address: [
        { 'task.toml': '[agent]\nnetwork_mode = "allowlist"\nallowed_hosts = ["10.0.0.1"]' },
        '"10.0.0.1"',
      ],
      host: [
        { 'task.toml': '[agent]\nnetwork_mode = "allowlist"\nallowed_hosts = ["host.docker.internal:80"]' },
        'only names',
      ],
      escape: [{ 'task.toml': 'artifacts = [{ source = "/a", destination = "../b" }]' }, 'without ".."'],
      privileged: [
        {
          'environment/docker-compose.yaml': 'services: { main: { privileged: true, volumes: ["/:/host"] } }',
        },
        'services.main.privileged, services.main.volumes',
      ],
      linked: [{}, 'environment/docker-compose.yaml leads out'],
    };
    using project = evalProject(
      Object.assign({}, ...Object.entries(faults).map(([name, [files]]) => task(name, files))),
    );
    project.write('outside.yaml', 'services: {}');
    symlinkSync(project.path('outside.yaml'), project.path('tasks/linked/environment/docker-compose.yaml'));

    const { exitCode, stderr } = await project.eval('run -d tasks');
    expect(exitCode).toBe(2);
    for (const [name, [, words]] of Object.entries(faults))
      expect(stderr.split('\n').find((line) => line.startsWith(`  ${name}: `))).toContain(words);
    expect((await project.eval('run -d tasks --remote http://127.0.0.1:1')).stderr).toContain(
      '--remote is not supported',
    );
    expect((await project.eval('grade tasks --gold')).stderr).toContain('--agent oracle');
    expect(project.exists('jobs')).toBe(false);
  });
});
