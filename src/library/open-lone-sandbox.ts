import { Spending } from '../broker/budget/spending.js';
import { loadEnvironment } from '../broker/environment.js';
import { openModels } from '../broker/models/open-models.js';
import type { Stream } from '../manifest/manifest.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import type { ProjectStore } from '../store/project-store.js';
import type { Attempt, AttemptContext } from '../supervisor/executor.js';
import { beginWork } from '../supervisor/local/begin-work.js';
import { openLocalExecutor } from '../supervisor/local/local-executor.js';
import { openSandbox } from '../supervisor/local/open-sandbox.js';
import type { Services } from '../supervisor/local/services.js';
import { WorkspaceBuilder } from '../supervisor/local/workspace-builder.js';
import { redactorFor } from '../supervisor/preflight.js';
import { takeSnapshots } from '../supervisor/snapshots.js';
import { withTime } from '../workspace/file-times.js';
import { applyChanges, type Artifact } from '../workspace/tree.js';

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
