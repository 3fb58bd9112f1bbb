import type { Attempt, AttemptContext } from '../../attempt/executor.js';
import { type LocalExecutor, openLocalExecutor } from '../../attempt/host.js';
import { storedSnapshot } from '../../attempt/snapshots.js';
import { refuseModelKeys } from '../../broker/broker.js';
import { sameEntry } from '../../protocol/file-entry.js';
import { ignoredBy } from '../../protocol/ignore-rules.js';
import type { UserMessage } from '../../protocol/model.js';
import { EXCLUSION_PREFIX } from '../../protocol/ownership.js';
import { PulledImages } from '../../sandbox/docker/images/leases.js';
import { ignoreRulesOf } from '../../workspace/exclusions.js';
import type { Artifact } from '../../workspace/tree.js';
import { inEvalTerms } from '../in-eval-terms.js';
import { localTestbed } from './commit-testbed.js';
import { describeAccess, hasBridge } from './grading-container.js';
import { imageTestbed } from './image-testbed.js';
import { predictionPatch } from './prediction-patch.js';
import {
  failInstanceOnly,
  type Solution,
  type SolveRequest,
  type Task,
  type TaskRunner,
  type TestbedOptions,
  type Testbeds,
  testbedsOn,
} from './tasks.js';
import { type Testbed, testbedStream } from './testbed.js';
import { testPatch } from './tests.js';

export async function openTestbeds({ imageNaming, ...options }: TestbedOptions): Promise<Testbeds> {
  return testbedsOn(await openEngineRunner(options), options.blobs, imageNaming);
}

export async function openEngineRunner(options: Omit<TestbedOptions, 'imageNaming'>): Promise<TaskRunner> {
  const { maxImageBytes = Infinity, onProgress, ...local } = options;
  const executor = await openLocalExecutor(local, onProgress);
  const { services } = executor;
  const { engine, layers } = services.host;
  const bridge = await hasBridge(engine);
  const images = new PulledImages(engine, layers.uses, maxImageBytes, { env: local.env, onProgress });

  async function withTestbed<T>(
    task: Task,
    context: AttemptContext,
    use: (testbed: Testbed) => Promise<T>,
  ): Promise<T> {
    await using lease =
      task.image === undefined
        ? undefined
        : await images.lease(task.image, context.signal).catch(failInstanceOnly);
    return await use(
      task.commit
        ? await localTestbed(services, task, task.commit, context).catch(failInstanceOnly)
        : imageTestbed(services, task, lease!.image, context),
    );
  }

  return {
    gradingAccess: describeAccess(bridge),
    solve: (task, request, context) =>
      withTestbed(task, context, (testbed) => solveInstance(executor, testbed, task, request, context)),
    test(task, request) {
      const context = loggingContext(request);
      const { confinement } = task;
      // A bridge would reach the worker's host, and whatever that can reach.
      const job = { ...request, confinement, bridge: bridge && !confinement };
      return withTestbed(task, context, (testbed) => testPatch(services, testbed, job, context));
    },
    [Symbol.asyncDispose]: async () => executor[Symbol.asyncDispose](),
  };
}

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
async function solveInstance(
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
  const owns = ['**', ...(protectTests ? TESTS.map((pattern) => EXCLUSION_PREFIX + pattern) : [])];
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

/** Turns a test run's events into lines of its log. */
export function loggingContext({
  signal,
  log,
}: {
  signal: AbortSignal;
  log(line: string): void;
}): AttemptContext {
  return {
    signal,
    checkpoint() {},
    emit(event) {
      if (event.type === 'notice') log(event.message);
      if (event.type === 'command_finished') log(`$ ${event.command}\n${event.output}`);
      if (event.type === 'connection' && event.reason) log(inEvalTerms(event.reason));
    },
  };
}
