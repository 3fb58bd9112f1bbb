import { setMaxListeners } from 'node:events';
import { relative } from 'node:path';
import { Spending } from '../broker/budget/spending.js';
import { loadEnvironment } from '../broker/environment.js';
import { openModels } from '../broker/models/open-models.js';
import { UsageError } from '../errors.js';
import type { RunEvent, RunEventBody } from '../events.js';
import type { LoadedManifest } from '../manifest/load-manifest.js';
import { processIdentity } from '../process-identity.js';
import { messageOf } from '../protocol/error-details.js';
import { Ledger } from '../store/ledger.js';
import { openProject } from '../store/open-project.js';
import { newRunId, RunRecord } from '../store/run-record.js';
import type { RunSummary } from '../store/run-summary.js';
import { planBranch } from '../workspace/commit-to-branch.js';
import type { Approver, Verdict } from './approval.js';
import type { Executor } from './executor.js';
import { healingSettings } from './healing/healing-policy.js';
import { linkFixStreams } from './link-fix-streams.js';
import type { LocalOptions } from './local/services.js';
import { boundRecords } from './maintenance/bound-records.js';
import { cacheBounds } from './maintenance/cache-bounds.js';
import { lazy } from './memoize.js';
import { checkModels, redactorFor, refuseHooksBesideGateway } from './preflight.js';
import { redactEvent } from './redact-event.js';
import type { RunContext } from './run-context.js';
import { runStreams } from './run-streams.js';
import { type SelectionOptions, selectStreams } from './selection.js';
import { takeSnapshots } from './snapshots.js';
import { writeBranch } from './write-branch.js';

export interface RunOptions extends SelectionOptions, Pick<LocalOptions, 'hooks' | 'hostTools'> {
  root: string;
  /** Default: the process's. */
  env?: NodeJS.ProcessEnv;
  /** A recorded run to take the model's replies from. */
  replay?: string;
  /** A server to run the attempts on, with ORCHEX_API_KEY. Then this machine needs no engine and no model key. */
  remote?: string;
  /** Lands nothing. `applyRun` can, later. */
  dryRun?: boolean;
  /** Commits each stream to this new branch, and lands nothing. */
  branch?: string;
  signal?: AbortSignal;
  /** Asked when a stream needs approval. Without one, the stream waits. */
  approver?: Approver;
  /** Answers, by stream id, to what an earlier run asked. */
  verdicts?: ReadonlyMap<string, Verdict>;
  onEvent?(event: RunEvent): void;
}

/** Runs a manifest to its end. A failed or interrupted run is a result; a bad environment throws. */
export async function runManifest(loaded: LoadedManifest, options: RunOptions): Promise<RunSummary> {
  const { root, remote, hooks, hostTools } = options;
  if (remote !== undefined && (hooks ?? hostTools))
    throw new UsageError(
      "Hooks and tools run in this process, where a server's workers cannot reach them. Leave out one or the other.",
    );
  if (remote !== undefined && options.replay !== undefined)
    throw new UsageError('A replay runs on this machine. Give --replay or --remote, not both.');
  if (options.dryRun && options.branch !== undefined)
    throw new UsageError('Give --dry-run or --branch, not both.');
  const branch = options.branch === undefined ? undefined : await planBranch(root, options.branch);
  const streams = linkFixStreams(loaded.manifest.streams);
  refuseHooksBesideGateway(hooks, streams);
  const passed = [...new Set(streams.flatMap(({ sandbox }) => sandbox.passEnv))];
  const env = await loadEnvironment(root, options.env ?? process.env, passed);
  const manifest = {
    ...loaded.manifest,
    streams,
    selfHealing: healingSettings(loaded.manifest.selfHealing, env),
  };
  const redactor = redactorFor(env, passed);
  const models = openModels({ env, replayDirectory: options.replay });
  const bounds = cacheBounds(env);

  using project = await openProject(root);
  const { store, recovered } = project;
  const ledger = new Ledger(store, manifest.feature);
  const decisions = await selectStreams(root, streams, ledger, options);
  const toRun = streams.filter(({ id }) => decisions.get(id)!.action === 'run');
  const modelNotices =
    remote !== undefined ? [] : await checkModels(models, manifest, toRun, options.replay !== undefined);

  const runId = newRunId();
  const outlines = streams.map(({ id, name, deps, owns, continueOnError }) => ({
    id,
    name,
    deps,
    owns,
    optional: continueOnError,
  }));
  const started = {
    type: 'run_started' as const,
    time: Date.now(),
    runId,
    feature: manifest.feature,
    manifest: loaded.file && relative(root, loaded.file),
    replay: options.replay && relative(root, options.replay),
    remote,
    dryRun: options.dryRun,
    branch: options.branch,
    owner: processIdentity(),
    streams: outlines,
  };
  using record = new RunRecord(store, started);
  options.onEvent?.(started);
  const emit = (body: RunEventBody): void => {
    const event = redactEvent({ ...body, time: Date.now() }, redactor);
    record.add(event);
    options.onEvent?.(event);
  };
  const warn = (message: string): void => emit({ type: 'notice', level: 'warning', message });
  const inform = (message: string): void => emit({ type: 'notice', level: 'info', message });
  [...loaded.warnings, ...modelNotices].forEach((message) => warn(message));
  for (const { id, outcome } of recovered) warn(`The interrupted landing ${id} was ${outcome}.`);
  for (const name of remote === undefined ? passed : [])
    if (!Object.hasOwn(env, name)) warn(`sandbox.passEnv names ${name}, which is not set.`);
  await boundRecords(store, bounds.runs, warn);

  const stop = new AbortController();
  const signal = options.signal ? AbortSignal.any([options.signal, stop.signal]) : stop.signal;
  setMaxListeners(0, signal);
  let opening: Promise<Executor> | undefined;
  const start = lazy(async () => {
    const local = {
      root,
      env,
      blobs: store.blobs,
      models,
      redactor,
      hooks,
      hostTools,
      toolQueues: new Map<string, Promise<unknown>>(),
      spending: new Spending(manifest.budget),
    };
    opening =
      remote === undefined
        ? import('./local/local-executor.js').then(({ openLocalExecutor }) =>
            openLocalExecutor(local, inform),
          )
        : import('./remote/remote-executor.js').then(
            ({ RemoteExecutor }) => new RemoteExecutor({ ...local, url: remote, manifest }),
          );
    const [executor, snapshotOf] = await Promise.all([opening, takeSnapshots(store, streams, warn)]);
    return { executor, snapshotOf };
  });
  const run: RunContext = {
    runId,
    manifest,
    store,
    ledger,
    record,
    redactor,
    signal,
    lands: !options.dryRun && !branch,
    landings: new Map(),
    verdicts: options.verdicts ?? new Map(),
    approver: options.approver,
    emit,
    start,
  };

  try {
    const status = await runStreams(run, decisions, stop);
    if (branch) await writeBranch(run, branch);
    emit({ type: 'run_finished', status });
  } catch (error) {
    if (!options.signal?.aborted) {
      emit({ type: 'run_finished', status: 'failed', error: messageOf(error) });
      throw error;
    }
    emit({ type: 'run_finished', status: 'interrupted' });
  } finally {
    await (await opening?.catch(() => undefined))?.[Symbol.asyncDispose]();
  }
  return record.summary;
}
