import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { startCli } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';
import { startServe } from '../support/server.js';
import { tempProject } from '../support/temp-project.js';

// The fixtures hold folders as commit 65df227 wrote them, by path. They are never written again.

function stored(name) {
  const folder = tempProject(
    JSON.parse(readFileSync(new URL(`../fixtures/format-1/${name}.json`, import.meta.url), 'utf8')),
  );
  const cli = async (line, env = {}) => {
    const { exitCode, stdout, stderr } = await startCli(['-C', folder.root, ...line.split(' ')], { env });
    expect(exitCode, `${line}\n${stdout}\n${stderr}`).toBe(0);
    return stdout;
  };
  return Object.assign(folder, { cli });
}

describe.concurrent('data of format version 1', () => {
  test("a project's runs can be shown, applied and taken back", async () => {
    using project = stored('project');

    expect(await project.cli('status')).toMatch(
      /base +complete[^]*gated +awaiting_approval[^]*agent +failed/,
    );
    expect(await project.cli('logs base')).toContain('echo landed >> base.txt');
    expect(await project.cli('diff base')).toContain('+landed');
    expect(await project.cli('report --format markdown')).toContain('used all of its 1 turns');
    await project.cli('rollback');
    expect([project.read('base.txt'), project.exists('copy.txt')]).toEqual(['original\n', false]);
    await project.cli('apply 20261224-233331245-df44');
    expect(project.read('held.txt')).toBe('held\n');
  });

  test('a run goes on: what landed is skipped, an approval lands, and no turn is paid for again', async () => {
    using project = stored('project');
    await using mock = await mockAnthropic(['Done.']);
    const approved = await startCli(['-C', project.root, 'approve', 'gated'], { env: mock.env });
    expect(project.read('gated.txt'), approved.stderr).toBe('approved\n');
    project.write('orchex.yaml', project.read('orchex.yaml').replace('maxTurns: 1', 'maxTurns: 5'));

    const { streams } = JSON.parse(await project.cli('run --json', mock.env));

    expect(streams).toMatchObject({
      base: { attempts: 0 },
      copy: { attempts: 0 },
      agent: { status: 'complete' },
    });
    expect(mock.requests.map(({ turn }) => turn)).toEqual([1]);
    expect([project.read('notes.txt'), project.read('copy.txt')]).toEqual([
      'first turn\n',
      'original\nlanded\n',
    ]);
  });

  test("a server's jobs and keys are served", async () => {
    using data = stored('server');
    await using server = await startServe({ args: ['--data', data.root], policy: { retentionHours: 1e6 } });
    const job = '/api/v1/job/job_4313cbbe337a6553c84b2c6c';

    expect((await server.call('GET', job)).body).toMatchObject({
      status: 'completed',
      artifact: { operations: [{ path: 'notes.txt', content: 'first turn\n' }] },
    });
    expect((await server.call('GET', `${job}/report`)).body).toContain('+first turn');
    // That key is accepted, and is another tenant's.
    const teamKey = 'orchex_sk_Ff5WbYnfJrbFzAwLgcbIAEW8H9gFUHhkXJx6gVLcu-k';
    expect((await server.call('GET', job, { key: teamKey })).status).toBe(404);
    expect((await server.call('GET', job, { key: `${teamKey}x` })).status).toBe(401);
  });

  test('an evaluation is reported, compared, and not solved again', async () => {
    using folder = stored('evaluation');
    await using mock = await mockAnthropic([]);
    const model = 'anthropic/claude-sonnet-5-5';

    expect(await folder.cli('report logs/orchex/first')).toContain('replaceAll');
    expect(
      JSON.parse(
        await folder.cli('--json eval compare logs/orchex/first anthropic__claude-sonnet-5-5.first.json'),
      ),
    ).toMatchObject({ a: { resolved: 1 }, onlyA: [], onlyB: [] });
    const result = JSON.parse(
      await folder.cli(`--json eval run -d tasks.jsonl --run-id first --model ${model} --no-grade`, mock.env),
    );

    expect(result.trials).toMatchObject([{ agent: { turns: 2, summary: 'Fixed.' } }]);
    expect(mock.requests).toEqual([]);
  });
});
