import { readFileSync } from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import {
  privateEngineLayout,
  privateEngineObstacle,
  revivePrivateEngine,
  startPrivateEngine,
  stopPrivateEngine,
} from '../../src/sandbox/docker/engine/private-engine.js';
import { manifestProject, printed } from '../support/cli.js';
import { engineRelay } from '../support/engine-relay.js';
import { mockAnthropic } from '../support/mock-anthropic.js';
import { tempProject } from '../support/temp-project.js';
import { busyboxImage, containersOf, testEngine } from '../support/test-images.js';

const engine = await testEngine();
const bash = (command) => ({ thinking: 'Next step.', tools: [{ name: 'bash', input: { command } }] });
const quick = { owns: ['quick.txt'], commands: ['echo once >> quick.txt'] };
const agent = {
  deps: ['quick'],
  owns: ['notes.txt'],
  plan: 'Write three lines of notes.',
  verify: ['test -s notes.txt'],
};
const expectNoContainers = (cli, on = engine) =>
  vi.waitFor(async () => expect(await containersOf(on, cli.pid)).toEqual([]), 30_000);

/** A model that takes three turns, and whose third answer is `third()` the first time it is asked. */
function interruptedModel(third) {
  let isInterrupted = false;
  return mockAnthropic(({ turn }) => {
    if (turn === 2 && !isInterrupted) {
      isInterrupted = true;
      return third();
    }
    return turn < 3 ? bash(`echo line ${turn} >> notes.txt`) : 'Done.';
  });
}

describe.concurrent('faults', () => {
  test.for([
    ['SIGINT', { exitCode: 130, stdout: expect.stringContaining('"status": "interrupted"') }],
    ['SIGKILL', { signal: 'SIGKILL' }],
  ])('after %s no container stays, and the next run pays for no turn twice', async ([signal, ending]) => {
    await using mock = await interruptedModel(() => (cli.kill(signal), { text: 'Thinking', hang: true }));
    using project = manifestProject({ streams: { quick, agent } });
    const cli = project.cli(['run', '--json'], { env: mock.env, forceKillAfterDelay: false });

    expect(await cli).toMatchObject(ending);
    await expectNoContainers(cli);
    expect([project.exists('quick.txt'), project.exists('notes.txt')]).toEqual([true, false]);
    const run = await project.run({ env: mock.env });

    expect([run.exitCode, mock.rejections], run.stderr).toEqual([0, []]);
    expect(mock.requests.map(({ turn }) => turn)).toEqual([0, 1, 2, 2, 3]);
    expect(project.read('quick.txt') + project.read('notes.txt')).toBe('once\nline 0\nline 1\nline 2\n');

    using copy = manifestProject({ streams: { quick, agent } });
    await copy.run({ args: ['--replay', project.path(`.orchex/runs/${run.runId}`)] });
    expect(copy.read('notes.txt')).toBe(project.read('notes.txt'));
  });

  test('killed during verify, a finished agent is not asked again', async () => {
    await using mock = await mockAnthropic([bash('echo done > notes.txt'), 'Done.']);
    using project = manifestProject({ streams: { agent: { ...agent, deps: [], verify: ['sleep 2'] } } });
    const cli = project.cli(['run'], { env: mock.env });
    await printed(cli, 'verify: sleep');
    cli.kill('SIGKILL');
    await cli;

    expect((await project.run({ env: mock.env })).streams.agent).toMatchObject({
      status: 'complete',
      summary: 'Done.',
      tokensUsed: { output: 0 },
    });
    expect(project.read('notes.txt')).toBe('done\n');
  });

  test('a sandbox that froze its runner goes too, and a second run is refused meanwhile', async () => {
    using project = manifestProject({
      streams: { frozen: { commands: ['kill -STOP $(pgrep -f runner.cjs | grep -vx 1)'] } },
    });
    const cli = project.cli(['run']);
    await printed(cli, 'work: kill');

    expect(await project.run()).toMatchObject({
      exitCode: 3,
      stderr: expect.stringContaining(`process ${cli.pid}`),
    });
    const [container] = await containersOf(engine, cli.pid);
    const states = async () =>
      (await engine.docker.getContainer(container.Id).top({ ps_args: '-o pid,state' })).Processes.map(
        ([, state]) => state,
      );
    await vi.waitFor(async () => expect(await states()).toContain('T'), 30_000);
    cli.kill('SIGKILL');
    await expectNoContainers(cli);
  });

  test("the user's edit of an owned file is kept: nothing of the stream lands, and its patch is saved", async () => {
    await using mock = await mockAnthropic(({ turn }) => {
      project.write('notes.txt', 'my edit\n');
      return turn === 0 ? bash('echo agent >> notes.txt; echo new > other.txt') : 'Done.';
    });
    using project = manifestProject(
      { streams: { agent: { ...agent, deps: [], owns: ['notes.txt', 'other.txt'] } } },
      { 'notes.txt': 'start\n' },
    );

    const run = await project.run({ env: mock.env });

    expect(run.streams.agent).toMatchObject({
      status: 'failed',
      errorCategory: 'conflict',
      attempts: 1,
      error: expect.stringContaining('patches/agent.patch'),
    });
    expect([project.read('notes.txt'), project.exists('other.txt')]).toEqual(['my edit\n', false]);
    expect(project.record('patches/agent.patch')).toContain('+agent');
    await project.run({ env: mock.env });
    expect(project.read('notes.txt')).toBe('my edit\nagent\n');
  });

  test('when the engine restarts mid-run, the agent goes on in a new sandbox', async () => {
    await using own = await restartableEngine();
    let restarted;
    await using mock = await interruptedModel(
      () => ((restarted = own.restart()), { text: 'Thinking', hang: true }),
    );
    using project = manifestProject({
      sandbox: { image: await busyboxImage(own.engine) },
      streams: { quick, agent },
    });
    const cli = project.cli(['run', '--json'], { env: { ...mock.env, DOCKER_HOST: own.host } });

    const { exitCode, stdout, stderr } = await cli;
    await restarted;

    expect([exitCode, stderr]).toEqual([0, expect.stringContaining('The engine restarted')]);
    expect(JSON.parse(stdout).streams.agent.attempts).toBe(1);
    expect(mock.requests.map(({ turn }) => turn)).toEqual([0, 1, 2, 2, 3]);
    expect(project.read('notes.txt')).toBe('line 0\nline 1\nline 2\n');
    await expectNoContainers(cli, own.engine);
  });

  test.runIf(!privateEngineObstacle(process.env))(
    'a private engine that is killed is started again, but not one that was stopped',
    async () => {
      await using own = await restartableEngine();
      const kill = () =>
        process.kill(Number(readFileSync(privateEngineLayout(own.env).pidFile, 'utf8')), 'SIGKILL');
      await using mock = await interruptedModel(() => (kill(), { text: 'Thinking', hang: true }));
      using project = manifestProject(
        { sandbox: { dockerfile: 'Dockerfile' }, streams: { quick, agent } },
        { Dockerfile: `FROM ${await busyboxImage(own.engine)}\nRUN sleep 1\n` },
      );
      const env = { ...mock.env, DOCKER_HOST: own.host, ORCHEX_STATE_DIR: own.env.ORCHEX_STATE_DIR };
      const cli = project.cli(['run', '--json'], { env });
      await printed(cli, 'RUN sleep');
      kill();

      const { exitCode, stderr } = await cli;

      expect([exitCode, stderr.match(/Starting a private Docker engine/g)?.length], stderr).toEqual([0, 2]);
      expect(mock.requests.map(({ turn }) => turn)).toEqual([0, 1, 2, 2, 3]);
      expect(project.read('notes.txt')).toBe('line 0\nline 1\nline 2\n');
      await expectNoContainers(cli, own.engine);

      await stopPrivateEngine(own.env);
      await revivePrivateEngine(own.engine, { env: own.env, onProgress() {} });
      expect(await stopPrivateEngine(own.env)).toBe(false);
    },
  );
});

/** An engine of this test's own. Where none may be started, a relay to the shared one goes away and comes back. */
async function restartableEngine() {
  const state = tempProject();
  const options = { env: { ...process.env, ORCHEX_STATE_DIR: state.root }, onProgress() {} };
  const relay = privateEngineObstacle(options.env) && (await engineRelay(engine.host));
  const own = relay ? engine : await startPrivateEngine(options);
  const stop = () => (relay ? relay.cut() : stopPrivateEngine(options.env));
  return {
    engine: own,
    env: options.env,
    host: (relay || own).host,
    async restart() {
      await stop();
      await (relay ? relay.restore() : startPrivateEngine(options));
    },
    async [Symbol.asyncDispose]() {
      await stop();
      state[Symbol.dispose]();
    },
  };
}
