import { afterEach, expect, test, vi } from 'vitest';
import { evalReportCommand } from '../../../../src/cli/eval/report-command.js';
import { tempProject } from '../../../support/temp-project.js';
import { markedLog, newFilePatch } from './sample-task.js';

const jsonl = (records) => records.map((record) => JSON.stringify(record)).join('\n');
const FIX = newFilePatch('a.py', 'x');
const record = (id) => ({
  instance_id: id,
  repo: 'pallets/flask',
  version: '2.3',
  base_commit: 'a'.repeat(40),
  problem_statement: 'It is broken.',
  patch: FIX,
  test_patch: newFilePatch('t.py', 'x'),
  FAIL_TO_PASS: ['t.py::fixed'],
  PASS_TO_PASS: [],
});
const FILES = {
  'tasks.jsonl': jsonl(['good', 'wrong', 'oom', 'unapplied', 'empty', 'absent'].map(record)),
  'logs/run/model/good/test_output.txt': markedLog('PASSED t.py::fixed'),
  'logs/run/model/good/patch.diff': newFilePatch('\u001b[2J/conftest.py', 'x'),
  'logs/run/model/wrong/test_output.txt': Buffer.concat([
    Buffer.from([0xff]),
    Buffer.from(markedLog('FAILED t.py::fixed')),
  ]),
  'logs/run/model/oom/test_output.txt': markedLog('Killed'),
  'logs/run/model/unapplied/patch.diff': FIX,
  'logs/run/model/stranger/test_output.txt': '',
};

afterEach(() => vi.restoreAllMocks());

async function report({ root }, flags = {}, logDir = 'logs') {
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    vi.spyOn(process[name], 'write').mockImplementation((text) => Boolean((output[name] += text)));
  }
  const code = await evalReportCommand(logDir, { root, json: false, dataset: 'tasks.jsonl', ...flags });
  return { code, ...output };
}

test('prints a table, with untrusted text made harmless', async () => {
  using project = tempProject(FILES);
  const { code, stdout, stderr } = await report(project);
  expect(code).toBe(0);
  expect(stdout).toMatch(/^good +resolved +1\/1 +0\/0 +suspect$/m);
  expect(stdout).toMatch(/^oom +unresolved +- +- +invalid log, out_of_memory$/m);
  expect(stdout).toMatch(/^unapplied +error .* No test output$/m);
  expect(stdout).toContain('configuration: \\u001b[2J/conftest.py');
  expect(stdout).toContain('Resolved 1 of 4 submitted (25.0%)');
  expect(stderr).toBe('Left out 1 log not in the data set: stranger.\n');
});

test('--json prints the official summary alone on stdout', async () => {
  const patches = {
    good: newFilePatch('conftest.py', 'x'),
    wrong: FIX,
    oom: FIX,
    unapplied: FIX,
    empty: null,
  };
  const predictions = Object.entries(patches).map(([id, patch]) => ({
    instance_id: id,
    model_name_or_path: 'm',
    model_patch: patch,
  }));
  using project = tempProject({ ...FILES, 'predictions.jsonl': jsonl(predictions) });
  const { stdout, stderr } = await report(project, { json: true, predictions: 'predictions.jsonl' });
  expect(JSON.parse(stdout)).toEqual({
    total_instances: 6,
    submitted_instances: 5,
    completed_instances: 3,
    resolved_instances: 1,
    unresolved_instances: 2,
    infra_failure_instances: 1,
    ambiguous_failure_instances: 0,
    empty_patch_instances: 1,
    error_instances: 1,
    completed_ids: ['good', 'oom', 'wrong'],
    incomplete_ids: ['absent'],
    empty_patch_ids: ['empty'],
    submitted_ids: ['empty', 'good', 'oom', 'unapplied', 'wrong'],
    resolved_ids: ['good'],
    unresolved_ids: ['oom', 'wrong'],
    infra_failure_ids: ['oom'],
    ambiguous_failure_ids: [],
    failure_reasons: { oom: 'out_of_memory' },
    error_ids: ['unapplied'],
    schema_version: 2,
  });
  expect(stderr).toContain('Suspect: good: The patch changes test configuration: conftest.py');
});

test('refuses a folder that is missing, has no logs, has only strangers or mixes runs', async () => {
  using project = tempProject({ ...FILES, 'logs/second/good/test_output.txt': '', 'other/notes.txt': '' });
  await expect(report(project, {}, 'nowhere')).rejects.toThrow(/Cannot read the logs.*nowhere/);
  await expect(report(project, {}, 'other')).rejects.toThrow(/no <instance_id>\/test_output.txt/);
  await expect(report(project, {}, 'logs/run/model/stranger')).rejects.toThrow(/stranger. Check --dataset/);
  await expect(report(project)).rejects.toThrow(/good has two logs/);
});
