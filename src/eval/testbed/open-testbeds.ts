import { PulledImages } from '../../sandbox/images/pulled-images.js';
import type { AttemptContext } from '../../supervisor/executor.js';
import { openLocalExecutor } from '../../supervisor/local/local-executor.js';
import { describeAccess, hasBridge } from './grading-container.js';
import { imageTestbed } from './image-testbed.js';
import { localTestbed } from './local-testbed.js';
import { loggingContext } from './logging-context.js';
import { solveInstance } from './solve-instance.js';
import { failInstanceOnly, type Task, type TaskRunner, testbedsOn } from './task.js';
import { testPatch } from './test-patch.js';
import type { Testbed } from './testbed.js';
import type { TestbedOptions, Testbeds } from './testbeds.js';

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
