import { sameEntry } from '../../protocol/file-entry.js';
import { ignoredBy } from '../../protocol/ignore-rules.js';
import type { UserMessage } from '../../protocol/model.js';
import { EXCEPT } from '../../protocol/ownership.js';
import type { Attempt, AttemptContext } from '../../supervisor/executor.js';
import type { LocalExecutor } from '../../supervisor/local/local-executor.js';
import { refuseModelKeys } from '../../supervisor/local/refuse-model-keys.js';
import { storedSnapshot } from '../../supervisor/remote/stored-snapshot.js';
import { ignoreRulesOf } from '../../workspace/ignore-rules.js';
import type { Artifact } from '../../workspace/tree.js';
import { predictionPatch } from './prediction-patch.js';
import type { SolveRequest, Task } from './task.js';
import { type Testbed, testbedStream } from './testbed.js';
import type { Solution } from './testbeds.js';

/**
 * By convention only, since the test patch's paths would give it away. Below the top level, `test/` and
 * `testing/` are often a Python library's own code, as in `django/test/`.
 */
const TESTS = [
  '{test,testing,spec}/',
  '**/{tests,__tests__,__snapshots__,src/test}/',
  '**/test/**/*.{js,jsx,mjs,cjs,ts,tsx}',
  '**/{test_*.py,*_test.py,*_test.go,*.test.*,*.spec.*}',
  '**/{conftest.py,pytest.ini,.pytest.ini,tox.ini,jest.config.*,vitest.config.*,karma.conf.*,.mocharc.*}',
];

/** Runs the agent on the instance, in the same way as on a stream. */
export async function solveInstance(
  executor: LocalExecutor,
  testbed: Testbed,
  task: Task,
  { problemStatement, model, budget, timeoutMs, protectTests, attemptId, resume }: SolveRequest,
  outer: AttemptContext,
): Promise<Solution> {
  const { services } = executor;
  const workspace = await testbed.workspace();
  const { tree } = workspace;
  const plan = planFor(problemStatement, protectTests);
  const owns = ['**', ...(protectTests ? TESTS.map((pattern) => EXCEPT + pattern) : [])];
  // The usual first message shows the owned files, which here would be an arbitrary part of the project.
  const message: UserMessage = services.redactor.json({ role: 'user', text: plan });
  const saved = resume?.artifact.every(({ path, before }) => sameEntry(before, tree.get(path)))
    ? resume
    : undefined;
  const attempt: Attempt = {
    id: attemptId,
    stream: testbedStream({ ...task, id: attemptId }, { plan, owns, model, budget, timeoutMs }),
    snapshot: storedSnapshot(new Map(), services.blobs),
    tree,
    dependencies: [],
    resume: saved ?? { messages: [message], artifact: [] },
  };
  await refuseModelKeys(attempt, services.env);
  if (!saved) outer.emit({ type: 'message', conversation: attemptId, message });

  let latest: Artifact = saved?.artifact ?? [];
  const discarded: string[] = [];
  const context: AttemptContext = {
    signal: outer.signal,
    emit(event) {
      if (event.type === 'discarded') discarded.push(...event.paths);
      outer.emit(event);
    },
    checkpoint(checkpoint) {
      latest = checkpoint.artifact;
      outer.checkpoint(checkpoint);
    },
  };
  const { artifact, summary, failure } = await executor.execute(attempt, context, workspace);
  const { patch, scratch } = await predictionPatch(
    failure && artifact.length === 0 ? latest : artifact,
    services.blobs,
  );
  const isIgnored = ignoredBy(await ignoreRulesOf(tree, services.blobs));
  const leftOut = [
    ...scratch,
    ...discarded.filter((path) => !isIgnored(path.replace(/\/$/, ''), path.endsWith('/'))),
  ];
  return { patch, summary, failure, leftOut: leftOut.sort() };
}

function planFor(problemStatement: string, protectTests: boolean): string {
  const tests = protectTests
    ? 'You own every file but the tests and their configuration, which you can run and cannot change.'
    : 'You own every file.';
  return `Resolve the issue below by changing the project in the workspace. Tests that you cannot see will judge the result.
${tests} The project's environment is installed and active. Keep scratch scripts in /tmp.

# Issue
${problemStatement.trim()}`;
}
