import type { Attempt, AttemptContext } from '../../attempt/attempt.js';
import type { Host } from '../../attempt/host.js';
import type { StepContext } from '../../core/events.js';
import { ignoredBy } from '../../protocol/ignore-rules.js';
import { EXCLUSION_PREFIX } from '../../protocol/ownership.js';
import { ignoreRulesOf } from '../../workspace/exclusions.js';
import { storedSnapshot } from '../../workspace/stored-snapshot.js';
import { InstanceImages } from '../images/instance-images.js';
import { commitTestbed } from './commit-testbed.js';
import { describeAccess } from './grading-container.js';
import { imageTestbed } from './image-testbed.js';
import { predictionPatch } from './prediction-patch.js';
import {
  failInstanceOnly,
  jobOf,
  loggingContext,
  type Solution,
  type SolveRequest,
  type Task,
  type TaskRunner,
  type Testbed,
} from './tasks.js';
import { testPatch } from './tests.js';

/**
 * The files that count as tests. They go by convention, since the test patch's own paths would give the agent a hint.
 * `test/` and `testing/` count only at the top level: deeper down they are often library code, as in `django/test/`.
 */
const TESTS = [
  '{test,testing,spec}/',
  '**/{tests,__tests__,__snapshots__,src/test}/',
  '**/test/**/*.{js,jsx,mjs,cjs,ts,tsx}',
  '**/{test_*.py,*_test.py,*_test.go,*.test.*,*.spec.*}',
  '**/{conftest.py,pytest.ini,.pytest.ini,tox.ini,jest.config.*,vitest.config.*,karma.conf.*,.mocharc.*}',
];

/** Solves and tests on the host's engine. Images that it pulls are kept within `maxImageBytes`. */
export async function engineRunner(host: Host, maxImageBytes = Infinity): Promise<TaskRunner> {
  const services = await host.connect();
  const { plain } = services.provider;
  const bridge = await plain.hasBridge();
  const images = new InstanceImages(services, maxImageBytes);

  async function withTestbed<T>(
    task: Task,
    context: StepContext,
    use: (testbed: Testbed) => Promise<T>,
  ): Promise<T> {
    await using image =
      task.image === undefined
        ? undefined
        : await images.hold(task, task.image, context).catch(failInstanceOnly);
    // A built image has a name of its own.
    task = { ...task, image: image?.name };
    return await use(
      task.commit
        ? await commitTestbed(services, task, task.commit, context).catch(failInstanceOnly)
        : imageTestbed(services, task, image!.id, context),
    );
  }

  return {
    gradingAccess: describeAccess(bridge),
    solve: (task, request, context) =>
      withTestbed(task, context, (testbed) => solve(host, testbed, task, request, context)),
    test(task, request) {
      const context = loggingContext(request);
      const { confinement, layout } = task;
      // A server's tasks get no bridge network, which would reach the worker's host and its network.
      const job = { ...request, confinement, layout, bridge: bridge && !confinement };
      return withTestbed(task, context, (testbed) => testPatch(services, testbed, job, context));
    },
  };
}

/** Runs the agent on the task, in the same way as on a stream. */
async function solve(
  host: Host,
  testbed: Testbed,
  task: Task,
  { problemStatement, model, budget, timeoutMs, protectTests, attemptId: id, resume }: SolveRequest,
  context: AttemptContext,
): Promise<Solution> {
  const { blobs } = host.store;
  const workspace = await testbed.workspace();
  const { tree } = workspace;
  const plan = planFor(problemStatement, protectTests);
  const owns = ['**', ...(protectTests ? TESTS.map((pattern) => EXCLUSION_PREFIX + pattern) : [])];
  const attempt: Attempt = {
    id,
    stream: jobOf({ ...task, id }, { plan, owns, model, budget, timeoutMs }),
    snapshot: storedSnapshot(new Map(), blobs),
    tree,
    workspace,
    dependencies: [],
    // The usual first message shows the owned files, which here would be an arbitrary part of the project.
    firstMessage: plan,
    resume,
  };
  const discarded: string[] = [];
  const { artifact, summary, failure } = await host.execute(attempt, {
    ...context,
    emit(event) {
      if (event.type === 'discarded') discarded.push(...event.paths);
      context.emit(event);
    },
  });

  const { patch, scratch } = await predictionPatch(artifact, blobs);
  const isIgnored = ignoredBy(await ignoreRulesOf(tree, blobs));
  const unowned = discarded.filter((path) => !isIgnored(path.replace(/\/$/, ''), path.endsWith('/')));
  return { patch, summary, failure, leftOut: [...scratch, ...unowned].sort() };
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
