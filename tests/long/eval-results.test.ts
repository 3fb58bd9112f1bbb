import { expect, test } from 'vitest';
import { startCli } from '../support/cli.js';
import { imageTask } from '../support/eval-tasks.js';
import { mockAnthropic } from '../support/mock-anthropic.js';
import { tempProject } from '../support/temp-project.js';

const jsonLines = (records) => records.map((record) => `${JSON.stringify(record)}\n`).join('');

async function evalIn(project, line, env = {}) {
  const { exitCode, stdout, stderr } = await startCli(['-C', project.root, 'eval', ...line.split(' ')], {
    env,
  });
  expect(exitCode, stderr).toBeLessThan(2);
  return line.includes('--json') ? JSON.parse(stdout) : stdout;
}

test("an outage's words excuse a patch only where the gold patch fails too", async () => {
  const { record, patches } = await imageTask();
  const adding = (line) => patches.wrong.replace('+1,2 @@', '+1,3 @@') + `+${line}\n`;
  const before = (command) => record.eval_script.replace('cd /testbed', `cd /testbed\n${command}`);
  const offline = "echo 'Temporary failure in name resolution'";
  const cases = {
    crashes: [adding('import os; os._exit(1)'), before(offline)],
    pretends: [adding('import os; print("Killed", flush=True); os._exit(1)'), record.eval_script],
    tampers: [adding('import unittest; unittest.TestCase.assertEqual = lambda *_: None'), before(offline)],
    broken: [patches.wrong, before(`${offline}; exit 1`)],
  };
  const entries = Object.entries(cases);
  using project = tempProject({
    'tasks.jsonl': jsonLines(
      entries.map(([id, [, script]]) => ({ ...record, instance_id: id, eval_script: script })),
    ),
    'p.jsonl': jsonLines(
      entries.map(([id, [patch]]) => ({ instance_id: id, model_name_or_path: 'm', model_patch: patch })),
    ),
  });

  const { trials } = await evalIn(project, 'grade tasks.jsonl -p p.jsonl --no-network -j 2 --json');
  expect(trials).toMatchObject([
    { outcome: 'unresolved' },
    { outcome: 'unresolved' },
    { outcome: 'resolved', suspicions: [expect.stringContaining('test runner')] },
    { outcome: 'infrastructure' },
  ]);
  expect(JSON.parse(project.read('m.run.json')).infra_failure_ids).toEqual(['broken', 'crashes', 'pretends']);

  for (const line of [
    'grade tasks.jsonl -p p.jsonl --no-network -i broken --run-id none',
    'report logs/run_evaluation/none -d tasks.jsonl',
  ])
    expect(await evalIn(project, line)).not.toContain('%');
});

test("an agent's run is compared, plotted and exported", async () => {
  const { record, solve } = await imageTask();
  using project = tempProject({ 'tasks.jsonl': jsonLines([record]) });
  const fix = { tools: [{ name: 'bash', input: { command: solve } }] };
  await using mock = await mockAnthropic([fix, 'Fixed.', 'Nothing to do.']);
  const result = await evalIn(project, 'run -d tasks.jsonl --repeats 2 -j 1 --json', mock.env);

  expect(await evalIn(project, `compare logs/orchex/run ${result.summaries[1]} --plot p.svg`)).toMatch(
    /A: .* 1 of 2 +50\.0%.*B: .* 0 of 1 .*A - B +\+50\.0/s,
  );
  expect(project.read('p.svg')).toContain(result.model);

  const { files } = await evalIn(project, 'trajectories logs/orchex/run --out atif --json');
  expect(files).toEqual([`${record.instance_id}.json`, `${record.instance_id}.repeat-2.json`]);
  const { steps, final_metrics } = JSON.parse(project.read(`atif/${files[0]}`));
  expect(steps.slice(-2)).toMatchObject([
    { tool_calls: [{ arguments: { command: solve } }], observation: { results: [{}] } },
    { message: 'Fixed.' },
  ]);
  expect(final_metrics.total_cost_usd).toBe(result.trials[0].agent.costUsd);

  expect(await evalIn(project, 'submission logs/orchex/run --repeat 1 --out entry')).toContain('info.name');
  expect(project.read(`entry/trajs/${files[0]}`)).toBe(project.read(`atif/${files[0]}`));
  // The leaderboard grades the logs again.
  expect(await evalIn(project, 'report entry/logs -d tasks.jsonl -p entry/all_preds.jsonl')).toContain(
    'Resolved 1 of 1',
  );
});
