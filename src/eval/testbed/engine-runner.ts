import type { Host } from '../../attempt/host.js';
import type { StepContext } from '../../core/events.js';
import { lazy } from '../../core/memoize.js';
import type { Services } from '../../environment/sandboxes.js';
import type { LayerId } from '../../sandbox/provider.js';
import { InstanceImages } from '../images/instance-images.js';
import type { Trial } from '../result.js';
import { commitTestbed } from './commit-testbed.js';
import { describeAccess } from './grading-container.js';
import { solve } from './solve.js';
import {
  failInstanceOnly,
  loggingContext,
  OFFICIAL_LAYOUT,
  type Task,
  type TaskRunner,
  type Testbed,
} from './tasks.js';
import { testPatch } from './tests.js';

/** Solves and tests on the host's engine. Images that it pulls are kept within `maxImageBytes`. */
export async function engineRunner(host: Host, maxImageBytes = Infinity): Promise<TaskRunner> {
  const services = await host.connect();
  const { plain } = services.provider;
  const bridge = await plain.hasBridge();
  const images = new InstanceImages(services, maxImageBytes);

  async function withTestbed<T>(
    task: Task,
    context: StepContext,
    use: (testbed: Testbed, image: Trial['image']) => Promise<T>,
  ): Promise<T> {
    await using image =
      task.image === undefined
        ? undefined
        : await images.hold(task, task.image, context).catch(failInstanceOnly);
    // A built image has a name of its own.
    task = { ...task, image: image?.name };
    const testbed = task.commit
      ? await commitTestbed(services, task, task.commit, context).catch(failInstanceOnly)
      : imageTestbed(services, task, image!.id, context);
    const { id, digest } = await services.provider.tasks.describe(testbed.image);
    return await use(testbed, { name: image?.name ?? 'default', id, digest });
  }

  return {
    gradingAccess: describeAccess(bridge),
    solve: (task, request, context) =>
      withTestbed(task, context, async (testbed, image) => ({
        ...(await solve(services, await testbed.project(), task, request, context)),
        image,
      })),
    test(task, request) {
      const context = loggingContext(request);
      const { confinement, layout } = task;
      // A server's tasks get no bridge network, which would reach the worker's host and its network.
      const job = { ...request, confinement, layout, bridge: bridge && !confinement };
      return withTestbed(task, context, (testbed, image) => {
        request.onImage?.(image);
        return testPatch(services, testbed, job, context);
      });
    },
  };
}

/** A task whose project is in its image. */
function imageTestbed({ provider, root }: Services, task: Task, id: LayerId, context: StepContext): Testbed {
  const asItIs = { env: {}, pathPrefix: [], files: [] };
  const { layout = OFFICIAL_LAYOUT } = task;
  return {
    image: id,
    project: async () => ({ ...asItIs, image: await provider.tasks.describe(id), layer: id, layout, uid: 0 }),
    runnerLayer: lazy(() => provider.imageLayer({ image: task.image, root, isBare: true }, context)),
    forTests: { ...asItIs, id },
  };
}
