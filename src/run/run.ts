import { setMaxListeners } from 'node:events';
import { relative } from 'node:path';
import type { Executor } from '../attempt/executor.js';
import { takeSnapshots } from '../attempt/snapshots.js';
import { checkModels, redactorFor, refuseHooksBesideGateway } from '../broker/broker.js';
import { Spending } from '../broker/budgets.js';
import { loadEnvironment } from '../broker/dotenv.js';
import { openModels } from '../broker/providers/models.js';
import { redactEvent } from '../broker/redactor.js';
import { UsageError } from '../core/errors.js';
import type { RunEvent, RunEventBody, RunStatus } from '../core/events.js';
import { lazy } from '../core/memoize.js';
import { processIdentity } from '../core/processes.js';
import { type Bound, cacheBounds, pruneWhenDue } from '../core/pruning.js';
import { printable, printableLine } from '../core/text.js';
import type { LocalOptions } from '../environment/sandboxes.js';
import type { LoadedManifest } from '../manifest/loader.js';
import { messageOf } from '../protocol/error-details.js';
import { Ledger } from '../store/ledger.js';
import { openProject, type ProjectStore } from '../store/project.js';
import { pruneProject } from '../store/pruning.js';
import { newRunId, RunRecord } from '../store/run-record.js';
import type { RunSummary } from '../store/summary.js';
import { commitToBranch, type NewBranch, planBranch } from '../workspace/branch.js';
import type { Approver, Verdict } from './approval.js';
import { checkCombined } from './combined-check.js';
import type { RunContext } from './context.js';
import { healingSettings } from './healing/policy.js';
import { schedule } from './scheduler.js';
import { type Decision, linkFixStreams, type SelectionOptions, selectStreams } from './selection.js';
import { runStream } from './stream.js';

export interface ManifestRunOptions extends SelectionOptions, Pick<LocalOptions, 'hooks' | 'hostTools'> {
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
export async function runManifest(loaded: LoadedManifest, options: ManifestRunOptions): Promise<RunSummary> {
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
        ? import('../attempt/host.js').then(({ openLocalExecutor }) => openLocalExecutor(local, inform))
        : import('../remote/executor.js').then(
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

/** Runs every stream and then the combined check. What one stream throws stops the others through `stop`. */
async function runStreams(
  run: RunContext,
  decisions: Map<string, Decision>,
  stop: AbortController,
): Promise<RunStatus> {
  await schedule(run.manifest.streams, {
    ...run.manifest.execution,
    signal: run.signal,
    run: (stream, takeTurn) =>
      runStream(run, stream, decisions.get(stream.id)!, takeTurn).catch((error: unknown) => {
        stop.abort(error);
        throw error;
      }),
    onBlocked({ id }, cause) {
      const decision = decisions.get(id)!;
      const ending =
        decision.action === 'skip' && !decision.failure
          ? decision
          : { status: 'blocked' as const, reason: `${cause.id} failed` };
      run.emit({ type: 'stream_finished', streamId: id, status: ending.status, reason: ending.reason });
    },
  });
  const streams = Object.values(run.record.summary.streams);
  const hasFailed = streams.some(({ status, optional }) => status === 'failed' && !optional);
  if (streams.some(({ status }) => status === 'awaiting_approval'))
    return hasFailed ? 'failed' : 'awaiting_approval';
  return (await checkCombined(run)) && !hasFailed ? 'complete' : 'failed';
}

/** One commit for each stream that changed something in this run. */
async function writeBranch(
  { landings, runId, manifest, store, emit }: RunContext,
  branch: NewBranch,
): Promise<void> {
  const commits = [...landings].flatMap(([id, landing]) => {
    if (landing.runId !== runId || landing.artifact.length === 0) return [];
    const { name } = manifest.streams.find((stream) => stream.id === id)!;
    const paragraphs = [
      printableLine(name),
      printable(landing.summary).trim(),
      `Orchex-Run: ${runId}\nOrchex-Stream: ${id}\n`,
    ];
    return { message: paragraphs.filter(Boolean).join('\n\n'), artifact: landing.artifact };
  });
  if (commits.length > 0) await commitToBranch(store.root, branch, commits, store.blobs);
  emit({
    type: 'notice',
    level: 'info',
    message: commits.length > 0 ? `Made the branch ${branch.name}` : 'Nothing changed, so no branch was made',
  });
}

/** Keeps a project's records within their bound. The caller holds the project's lock, and has stored no blob yet. */
function boundRecords(store: ProjectStore, bound: Bound, warn: (message: string) => void): Promise<void> {
  return pruneWhenDue({ folder: store.state, bound, prune: (options) => pruneProject(store, options) }, warn);
}
