import { setMaxListeners } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pLimit from 'p-limit';
import type { Executor } from '../attempt/executor.js';
import { type SnapshotOf, takeSnapshots } from '../attempt/snapshots.js';
import { redactorFor } from '../broker/broker.js';
import { Spending } from '../broker/budgets.js';
import { loadEnvironment } from '../broker/dotenv.js';
import { openModels } from '../broker/providers/models.js';
import { redactEvent } from '../broker/redactor.js';
import type { ErrorCategory } from '../core/errors.js';
import type { AttemptEvent, RunEvent, RunEventBody } from '../core/events.js';
import { digestOf } from '../core/files.js';
import { remember } from '../core/memoize.js';
import type { LoadedManifest } from '../manifest/loader.js';
import { type Stream, withoutWork } from '../manifest/manifest.js';
import { PERMISSION_ERROR } from '../protocol/command.js';
import type { VerifyResult } from '../store/summary.js';
import { BlobStore } from '../workspace/blob-store.js';
import { verifyTree } from './combined-check.js';

export interface CheckOptions {
  root: string;
  env?: NodeJS.ProcessEnv;
  /** A server to run on, with ORCHEX_API_KEY. */
  remote?: string;
  signal?: AbortSignal;
  onEvent?(event: RunEvent): void;
}

export interface StreamCheck {
  status: 'passed' | 'failed';
  /** The build and verify commands that ran. */
  commands: VerifyResult[];
  /** New files that git does not ignore, by what made them. */
  newFiles: { setup?: string[]; verify?: string[] };
  notes: string[];
  error?: string;
  errorCategory?: ErrorCategory;
}

/** What `check --json` prints. */
export interface CheckSummary {
  feature: string;
  status: 'passed' | 'failed';
  streams: Record<string, StreamCheck>;
}

/**
 * Builds each stream's environment, and runs its build and verify commands on the untouched tree. It calls no
 * model, and keeps no record, so that `diff`, `apply` and unfinished work still refer to the last real run.
 */
export async function checkManifest(loaded: LoadedManifest, options: CheckOptions): Promise<CheckSummary> {
  const { root, remote } = options;
  const streams = loaded.manifest.streams.map(withoutWork);
  const passed = streams.flatMap(({ sandbox }) => sandbox.passEnv);
  const env = await loadEnvironment(root, options.env ?? process.env, passed);
  const redactor = redactorFor(env, passed);
  const emit = (body: RunEventBody): void =>
    options.onEvent?.(redactEvent({ ...body, time: Date.now() }, redactor));
  const warn = (message: string): void => emit({ type: 'notice', level: 'warning', message });
  loaded.warnings.forEach(warn);

  const state = mkdtempSync(join(tmpdir(), 'orchex-check-'));
  using _state = { [Symbol.dispose]: () => rmSync(state, { recursive: true, force: true }) };
  const blobs = new BlobStore(join(state, 'blobs'));
  const snapshotOf = await takeSnapshots({ root, state, blobs }, streams, warn);
  const shared = { root, env, blobs, redactor, models: openModels({ env }), spending: new Spending({}) };
  await using executor: Executor =
    remote === undefined
      ? await (
          await import('../attempt/host.js')
        ).openLocalExecutor(shared, (message) => emit({ type: 'notice', level: 'info', message }))
      : new (await import('../remote/executor.js')).RemoteExecutor({
          ...shared,
          url: remote,
          manifest: { ...loaded.manifest, streams },
        });
  const stop = new AbortController();
  const signal = AbortSignal.any([stop.signal, ...(options.signal ? [options.signal] : [])]);
  setMaxListeners(0, signal);
  using _others = { [Symbol.dispose]: () => stop.abort() };

  const limit = pLimit(loaded.manifest.execution.concurrency);
  const run = (stream: Stream): Promise<StreamCheck> =>
    limit(async () => redactor.json(await checkStream(stream, { executor, snapshotOf, signal, emit })));
  const results = new Map<string, Promise<StreamCheck>>();
  const checked = streams.map(async (stream): Promise<[string, StreamCheck]> => {
    // Streams with the same commands share one try that owns nothing, unless a command needs to write.
    const { sandbox, setup, build, verify, checks, timeoutMs } = stream;
    const key = digestOf(sandbox, setup, build, verify, checks, timeoutMs);
    const result = await remember(results, key, () => run({ ...stream, owns: [] }));
    return [
      stream.id,
      stream.owns.length > 0 && PERMISSION_ERROR.test(result.error ?? '') ? await run(stream) : result,
    ];
  });
  const all = await Promise.all(checked);
  return {
    feature: loaded.manifest.feature,
    status: all.every(([, { status }]) => status === 'passed') ? 'passed' : 'failed',
    streams: Object.fromEntries(all),
  };
}

async function checkStream(
  stream: Stream,
  host: { executor: Executor; snapshotOf: SnapshotOf; signal: AbortSignal; emit(event: RunEventBody): void },
): Promise<StreamCheck> {
  const { id } = stream;
  const result: StreamCheck = { status: 'passed', commands: [], newFiles: {}, notes: [] };
  const emit = (event: AttemptEvent): void => {
    host.emit({ ...event, streamId: id, attemptId: id });
    if (event.type === 'new_files') result.newFiles[event.phase] = event.paths;
    else if (event.type === 'notice' && event.forSummary) result.notes.push(event.message);
    else if (event.type === 'command_finished' && event.phase === 'verify') {
      const { command, exitCode, signal, timedOut, limit, durationMs } = event;
      result.commands.push({ command, exitCode, signal, timedOut, limit, durationMs });
    }
  };
  const snapshot = host.snapshotOf(stream);
  const attempt = { id, stream, snapshot, tree: snapshot.tree, dependencies: [] };
  const verdict = await verifyTree(host.executor, attempt, { signal: host.signal, emit });
  const failure = verdict.failure ?? verdict.skippedBuild;
  return failure
    ? { ...result, status: 'failed', error: failure.message, errorCategory: failure.category }
    : result;
}
