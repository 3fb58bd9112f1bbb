import { redactorFor } from '../broker/broker.js';
import { Spending } from '../broker/budgets.js';
import type { Models } from '../broker/providers/models.js';
import type { Redactor } from '../broker/redactor.js';
import type { Budget } from '../manifest/manifest.js';
import { lockProject, ProjectStore } from '../store/project.js';
import type { TestbedOptions, Testbeds } from './testbed/tasks.js';

export interface WorkplaceOptions extends Pick<
  TestbedOptions,
  'root' | 'env' | 'imageNaming' | 'maxImageBytes'
> {
  models: Models;
  /** For all instances together. */
  totalBudget?: Budget;
  /** A server to use in place of the engine, and the most agents that work there at once. */
  remote?: { url: string; slots: number };
}

export interface Workplace extends AsyncDisposable {
  redactor: Redactor;
  /** Opens the engine on first use, so that an evaluation with nothing left to do needs none. */
  testbeds(): Promise<Testbeds>;
}

/** Locks `folder` and keeps file contents in it. The project's own store is pruned by its runs. */
export async function openWorkplace(
  folder: string,
  options: WorkplaceOptions,
  onProgress: (message: string) => void,
): Promise<Workplace> {
  const { root, env, models, imageNaming, maxImageBytes, totalBudget = {}, remote } = options;
  const redactor = redactorFor(env, []);
  const store = new ProjectStore(folder);
  store.create();
  const lock = await lockProject(store);
  const services = { root, env, models, redactor, blobs: store.blobs, spending: new Spending(totalBudget) };
  async function open(): Promise<Testbeds> {
    if (!remote) {
      const { openTestbeds } = await import('./testbed/engine-runner.js');
      return openTestbeds({ ...services, imageNaming, maxImageBytes, onProgress });
    }
    const { remoteRunner } = await import('./testbed/remote-runner.js');
    const { testbedsOn } = await import('./testbed/tasks.js');
    return testbedsOn(
      remoteRunner({ ...remote, env, blobs: store.blobs, totalBudget }),
      store.blobs,
      imageNaming,
    );
  }
  let opening: Promise<Testbeds> | undefined;
  return {
    redactor,
    testbeds: () => (opening ??= open()),
    async [Symbol.asyncDispose]() {
      using _lock = lock;
      await (await opening?.catch(() => undefined))?.[Symbol.asyncDispose]();
    },
  };
}
