import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { StreamError } from '../../../src/core/errors.js';
import { gradePrediction } from '../../../src/eval/grader.js';
import { tempProject } from '../../support/temp-project.js';
import { markedLog, sampleTask } from './grading/sample-task.js';

const OFFLINE = 'Temporary failure in name resolution\n';
const LOGS = {
  passes: OFFLINE + markedLog('PASSED t.py::fixed\nPASSED t.py::kept', 0),
  fails: OFFLINE + markedLog('FAILED t.py::fixed\nPASSED t.py::kept', 1),
  offline: OFFLINE + markedLog('SyntaxError', 4),
  killed: markedLog('Killed', 137),
};

/** `runs` holds the patch that each run of the tests must get, and what then happens. */
async function grade(project, runs, { patch = 'mine', goldPatch = 'gold', ...options } = {}) {
  const left = runs.map((run) => run.split(' '));
  const runner = {
    async test(_, tested, { outputFile, log }) {
      const [expected, event] = left.shift();
      expect(tested).toBe(expected);
      if (event !== 'no-image') log('>>>>> Applied Patch');
      if (!LOGS[event]) throw new StreamError('environment', event);
      writeFileSync(outputFile, LOGS[event]);
      return { outcome: 'ran', evalScript: '' };
    },
  };
  const { signal } = new AbortController();
  const grader = { runner, connect: async () => {}, signal, timeoutMs: 1, network: true, ...options };
  const result = await gradePrediction(sampleTask({ goldPatch }), patch, project.root, grader);
  expect(left).toEqual([]);
  return result.grade;
}

test.each([
  [['mine fails'], { network: false }, 'unresolved'],
  [['mine offline', 'gold passes'], { network: false }, 'unresolved'],
  [['mine offline', 'gold offline'], { network: false }, 'infrastructure'],
  [['mine offline', ' offline'], { network: false, goldPatch: '' }, 'unresolved'],
  [['mine offline', 'gold passes', 'mine passes'], {}, 'resolved'],
  [['mine killed', 'gold passes', 'mine killed'], {}, 'unresolved'],
  [['mine killed', 'gold killed'], {}, 'infrastructure'],
  [['gold killed', 'gold killed'], { patch: 'gold' }, 'infrastructure'],
  [['mine dies', 'gold passes', 'mine dies'], {}, 'patch_failed'],
  [['mine dies', 'gold passes', 'mine no-image'], {}, 'infrastructure'],
  [['mine no-image', 'mine no-image'], {}, 'infrastructure'],
  [['mine no-image', 'mine killed', 'gold passes'], {}, 'unresolved'],
])('%j with %j is %s', async (runs, options, outcome) => {
  using project = tempProject({});
  expect(await grade(project, runs, options)).toMatchObject({ outcome });
});

test("a patch that is blamed keeps the official grader's guess, and is not tested again", async () => {
  using project = tempProject({});
  const blamed = await grade(project, ['mine offline', 'gold passes'], { network: false });
  expect(blamed.failureReason).toEqual({ kind: 'infrastructure', reason: 'network_unreachable' });
  expect(JSON.parse(project.read('report.json'))['acme__Cart-1'].infra_failure).toBe(true);
  expect(project.read('test_output.txt')).toBe(LOGS.offline);
  expect(await grade(project, [], { network: false })).toEqual(blamed);
  expect(await grade(project, [], { network: false, rewriteReports: true })).toEqual(blamed);
});

test("the official harness's output is checked in the same way", async () => {
  using project = tempProject({ 'patch.diff': 'mine', 'report.json': '{}', 'test_output.txt': LOGS.killed });
  expect(await grade(project, ['gold passes'])).toMatchObject({ outcome: 'unresolved' });
});
