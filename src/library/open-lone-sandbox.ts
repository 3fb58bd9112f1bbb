import type { Attempt, AttemptContext } from '../attempt/executor.js';
import { openLocalExecutor } from '../attempt/host.js';
import { takeSnapshots } from '../attempt/snapshots.js';
import { beginWork } from '../attempt/work.js';
import { redactorFor } from '../broker/broker.js';
import { Spending } from '../broker/budgets.js';
import { loadEnvironment } from '../broker/dotenv.js';
import { openModels } from '../broker/providers/models.js';
import { WorkspaceBuilder } from '../environment/builder.js';
import { openSandbox, type Services } from '../environment/sandboxes.js';
import type { Stream } from '../manifest/manifest.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import type { ProjectStore } from '../store/project.js';
import { applyChanges, type Artifact, withTime } from '../workspace/tree.js';

export interface LoneSandboxOptions {
  store: Pick<ProjectStore, 'root' | 'blobs' | 'state'>;
  stream: Stream;
  /** The whole manifest, since what any stream owns is in the snapshot. Default: `stream` alone. */
  streams?: Stream[];
  /** Made to the snapshot before setup. */
  changes?: Artifact;
  /** Made after setup, as the stream's own. */
  startFrom?: Artifact;
  env: NodeJS.ProcessEnv;
  signal: AbortSignal;
  emit?: AttemptContext['emit'];
}

export interface LoneSandbox extends AsyncDisposable {
  sandbox: Sandbox;
  services: Services;
  attempt: Attempt;
}

/** A stream's work sandbox, outside any run. */
export async function openLoneSandbox(options: LoneSandboxOptions): Promise<LoneSandbox> {
  const { store, stream, streams = [stream], changes = [], startFrom, signal, emit = () => {} } = options;
  const { root, blobs } = store;
  const env = await loadEnvironment(root, options.env, stream.sandbox.passEnv);
  const redactor = redactorFor(env, stream.sandbox.passEnv);
  const opening = openLocalExecutor(
    { root, env, blobs, redactor, models: openModels({ env }), spending: new Spending({}) },
    (message) => emit({ type: 'notice', level: 'info', message }),
  );
  const close = async (): Promise<void> => (await opening.catch(() => undefined))?.[Symbol.asyncDispose]();

  try {
    const [{ services }, snapshotOf] = await Promise.all([opening, takeSnapshots(store, streams, () => {})]);
    const snapshot = snapshotOf(stream);
    const tree = applyChanges(snapshot.tree, withTime(changes, Date.now() / 1000));
    const attempt = { id: stream.id, stream, snapshot, tree, dependencies: [], startFrom };
    const context = { signal, emit, checkpoint() {} };
    const workspaces = await new WorkspaceBuilder(services).build(attempt, context);
    const sandbox = await openSandbox(services, stream, 'work', workspaces.work, context);
    await beginWork(sandbox, services, attempt, { ...workspaces, packageFiles: undefined }, context);
    return { sandbox, services, attempt, [Symbol.asyncDispose]: close };
  } catch (error) {
    await close();
    throw error;
  }
}
