import type { AttemptEvent } from '../../events.js';
import { digestOf } from '../../json-file.js';
import type { Stream } from '../../manifest/manifest.js';
import { archiveOf } from '../../sandbox/archive.js';
import type { CachedLayer } from '../../sandbox/layers/layer-cache.js';
import { runnerEntry } from '../../sandbox/layers/tooling-layer.js';
import { commandFailure, type FinishedCommand } from '../../verify/command-failure.js';
import { failedLineWarnings, runInOrder } from '../../verify/run-command.js';
import { type Change, pathsOf, type Tree, treeDigest } from '../../workspace/tree.js';
import { LOCK_OUT_OF_STEP } from '../dependencies/dependency-plan.js';
import { explainSetupFailure } from '../dependencies/explain-setup-failure.js';
import type { AttemptContext } from '../executor.js';
import { commandEnv, openSandbox, type Workspace } from './open-sandbox.js';
import type { Services } from './services.js';

const MIN_SETUP_TIMEOUT_MS = 600_000;
const MAX_SETUP_CHANGES = 150_000;
const MAX_REFUSALS = 3;

export interface SetupStep {
  /** `prepare` installs the project's dependencies; `setup` needs the whole project. */
  phase: 'prepare' | 'setup';
  /** Commands that were chosen for the project. They run before `commands`, which are the manifest's. */
  scripts: string[];
  commands: string[];
  workspace: Workspace;
  /** The workspace holds the stream's change, and the same step has passed without it. */
  isChanged?: boolean;
  /** What else decides which changes are reported. */
  scope?: unknown;
}

interface SetupNotes {
  changes: Change[];
  isLockOutOfStep: boolean;
  warnings: string[];
  /** Of the newest file that the commands were given. */
  mtime?: number;
}

/** Runs commands with the workspace writable and the registries open. */
export function setupLayer(
  services: Services,
  stream: Stream,
  step: SetupStep,
  context: AttemptContext,
): Promise<CachedLayer<SetupNotes>> {
  const { phase, scripts, commands, workspace } = step;
  const { layer, tree } = workspace;
  const inputs = [
    layer.image,
    layer.env,
    layer.pathPrefix,
    layer.git,
    treeDigest(tree),
    snapshotTimes(tree),
    commandEnv(stream.sandbox, services.env),
    stream.sandbox.network,
  ];
  const key = digestOf(phase, scripts, commands, step.scope, inputs, services.cacheScope);

  return services.host.layers.obtain(
    key,
    async () => {
      if (phase === 'prepare') {
        const message = `Installing the project's dependencies${step.isChanged ? ', as the change has them' : ''}`;
        context.emit({ type: 'notice', level: 'info', message });
      }
      const refusals = new Set<string>();
      const emit = (event: AttemptEvent): void => {
        if (event.type === 'connection' && event.reason && refusals.size < MAX_REFUSALS)
          refusals.add(event.reason);
        // The install's commands are long shell scripts. They are recorded when they finish.
        if (event.type !== 'command_started' || phase !== 'prepare') context.emit(event);
      };
      using sandbox = await openSandbox(services, stream, phase, workspace, { ...context, emit });

      // The install serves every stream, so one stream's short limit does not bind it.
      const deadline =
        Date.now() + Math.max(stream.timeoutMs, phase === 'prepare' ? MIN_SETUP_TIMEOUT_MS : 0);
      const run = async (list: string[]): Promise<FinishedCommand[]> => {
        const finished = await runInOrder(sandbox, list, { phase, timeoutMs: deadline - Date.now(), emit });
        const last = finished.at(-1);
        if (!last?.exitCode) return finished;
        const hints = [...refusals, ...(await services.registries()).warnings];
        const error = commandFailure(phase, [last], undefined, step.isChanged);
        throw explainSetupFailure(error, list === scripts ? last.command : undefined, hints, step.isChanged);
      };
      const outputs = (await run(scripts)).map(({ output }) => output);

      const warnings = (await run(commands)).flatMap((finished) => failedLineWarnings('setup', finished));
      await sandbox.stopProcesses();

      const changes = await sandbox.files.changes(MAX_SETUP_CHANGES);

      await sandbox.link.call('seal', pathsOf(changes.filter(({ before }) => before)));
      // The commands ran as root, and verify must not start from a runner that they changed.
      await sandbox.container.put(archiveOf([runnerEntry()]));
      return await services.host.layers.save(key, sandbox.container, {
        changes,

        isLockOutOfStep: outputs.some((output) => output.includes(LOCK_OUT_OF_STEP)),
        warnings,
        mtime: [...tree.values()].reduce((newest, { mtime = 0 }) => Math.max(newest, mtime), 0) || undefined,
      });
    },
    context.signal,
  );
}

/**
 * Output that is older than its source would look out of date, so a layer serves only the times that it was made
 * with. A change made in this run has a fraction of a second, and is newest whenever it was made.
 */
function snapshotTimes(tree: Tree): string {
  const times = Array.from(tree, ([path, { mtime }]) => (Number.isInteger(mtime) ? `${path}\0${mtime}` : ''));
  return digestOf(times.filter(Boolean).sort());
}
