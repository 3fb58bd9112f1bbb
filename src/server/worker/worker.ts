import { isUtf8 } from 'node:buffer';
import { createReadStream, mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import type { Logger } from 'pino';
import type { AttemptContext, AttemptResult } from '../../attempt/executor.js';
import { openLocalExecutor } from '../../attempt/host.js';
import { storedSnapshot } from '../../attempt/snapshots.js';
import { gatewayModels, modelsOf, redactorFor } from '../../broker/broker.js';
import { Spending } from '../../broker/budgets.js';
import { type Models, openModels } from '../../broker/providers/models.js';
import { redactEvent, type Redactor } from '../../broker/redactor.js';
import { EnvironmentError, OrchexError, StreamError } from '../../core/errors.js';
import type { LocalOptions } from '../../environment/sandboxes.js';
import { openEngineRunner } from '../../eval/testbed/engine-runner.js';
import type { Task } from '../../eval/testbed/tasks.js';
import { usesGateway } from '../../manifest/manifest.js';
import { messageOf } from '../../protocol/error-details.js';
import { sameEntry } from '../../protocol/file-entry.js';
import { ApiClient, ApiError } from '../../remote/api-client.js';
import { downloadBlobs, downloadSnapshot, newContent, uploadBlobs } from '../../remote/transfer.js';
import { streamFrom } from '../../remote/wire-attempt.js';
import type { JobResult, StreamArtifact } from '../../remote/wire-job.js';
import type { BlobStore } from '../../workspace/blob-store.js';
import { historyFiles } from '../../workspace/git-history.js';
import { applyChanges } from '../../workspace/tree.js';
import { BlobVault } from '../blob-vault.js';
import type { Ticket } from '../dispatcher.js';
import { isListed } from '../policy.js';
import { JobReporter } from './reporter.js';
import { type Assignment, assignmentSchema } from './wire-worker.js';

/** About five minutes, which outlasts a restart of the server. */
const RETRIES = { maxRetries: 150, retryBaseDelayMs: 250, retryMaxDelayMs: 2000, jitterFactor: 0.2 };
const HOUR_MS = 3_600_000;

interface JobRunnerOptions {
  /** A cache of file contents. Losing it costs only downloads. */
  dataDirectory: string;
  env: Record<string, string>;
  log: Logger;
}

/** Runs jobs on this machine's engine. It shares no disk with the server: all that it needs comes over HTTP. */
export class JobRunner implements Disposable {
  readonly #vault: BlobVault;
  readonly #models: Models;
  readonly #upkeep = setInterval(
    () => void this.#vault.expire(Date.now() - 24 * HOUR_MS).catch(() => {}),
    HOUR_MS,
  ).unref();

  constructor(private readonly options: JobRunnerOptions) {
    this.#vault = new BlobVault(join(options.dataDirectory, 'blobs'));
    this.#models = openModels({ env: options.env });
  }

  /** Never rejects: a job that was not finished here is queued again by the server. */
  async run(server: string, { jobId, token }: Ticket): Promise<void> {
    const log = this.options.log.child({ jobId });
    try {
      const api = new ApiClient(server, token, RETRIES);
      const assignment = await api.json(assignmentSchema, 'POST', '/worker/claim');
      const blobs = this.#vault.of(assignment.tenant);
      using reporter = new JobReporter(api, assignment.claim, blobs);
      log.info('job started');
      const result = await this.#work(assignment, api, reporter);
      await reporter.finish(result);
      log.info({ error: result.failure?.category }, 'job finished');
    } catch (error) {
      log[error instanceof ApiError && error.status === 409 ? 'info' : 'error'](
        { reason: messageOf(error) },
        'job dropped',
      );
    }
  }

  [Symbol.dispose](): void {
    clearInterval(this.#upkeep);
  }

  async #work(assignment: Assignment, api: ApiClient, reporter: JobReporter): Promise<JobResult> {
    const { env, dataDirectory, log } = this.options;
    const { tenant, request } = assignment;
    let redactor: Redactor;
    try {
      redactor = redactorFor(env, request.attempt?.stream.sandbox.passEnv ?? []);
    } catch (error) {
      return { failure: { category: 'environment', message: messageOf(error) } };
    }
    // Empty, so that only this machine's own registry settings apply. Its name keeps one key's layers from another's.
    const root = join(dataDirectory, 'tenants', tenant);
    mkdirSync(root, { recursive: true });
    const context: JobContext = {
      api,
      local: {
        root,
        env,
        cacheScope: tenant,
        blobs: this.#vault.of(tenant),
        models: this.#models,
        redactor,
        spending: new Spending({}),
        maxReplyTokens: request.maxTokens,
      },
      signal: reporter.signal,
      emit: (event) => reporter.emit(redactEvent(event, redactor)),
      checkpoint: (checkpoint) => reporter.checkpoint(checkpoint),
    };
    try {
      const runJob = request.evaluation ? runEvaluationJob : runAttemptJob;
      const { artifact, ...result } = await runJob(assignment, context);
      // The files have passed the gate, and the client goes by their paths and by the stream's id.
      return {
        ...redactor.json(result),
        artifact: artifact && { ...artifact, summary: redactor.text(artifact.summary) },
      };
    } catch (error) {
      reporter.signal.throwIfAborted();
      const isExpected = error instanceof OrchexError || error instanceof ApiError;
      if (!isExpected) log.error({ err: error }, 'job failed unexpectedly');
      const message = isExpected ? redactor.text(error.message) : 'The worker failed. Its log says why.';
      return {
        failure: { category: 'environment', message },
        workerFault: error instanceof EnvironmentError,
      };
    }
  }
}

const MAX_INLINE_BYTES = 8 * 1024 * 1024;

interface JobContext extends AttemptContext {
  api: ApiClient;
  local: LocalOptions;
}

async function runAttemptJob(
  { request, checkpoint, models: granted }: Assignment,
  context: JobContext,
): Promise<JobResult> {
  const { api, local, signal } = context;
  const { blobs, models } = local;
  const { snapshot: digest, changes, git = {}, ...attempt } = request.attempt!;
  const stream = streamFrom(attempt.stream);
  checkModels(modelsOf(models, stream), granted, models);
  if (usesGateway(stream)) gatewayModels(models);
  // A client of the gateway names its model with each call.
  const policed: Models = { ...models, checkAccess: (id) => checkModels([id], granted, models) };

  // The client has searched it for its own keys.
  const files = digest === undefined ? new Map() : await downloadSnapshot(api, digest, blobs, signal);
  const snapshot = { ...storedSnapshot(files, blobs), git };
  const tree = applyChanges(snapshot.tree, changes);
  const resume = checkpoint?.artifact.every(({ path, before }) => sameEntry(before, tree.get(path)))
    ? checkpoint
    : undefined;
  await downloadBlobs(
    api,
    [...[changes, attempt.startFrom, resume?.artifact].flatMap(newContent), ...historyFiles(git)],
    blobs,
    signal,
  );

  let latest = resume?.artifact ?? attempt.startFrom ?? [];
  await using executor = await openLocalExecutor({ ...local, models: policed }, (message) =>
    context.emit({ type: 'notice', level: 'info', message }),
  );
  const result = await executor.execute(
    { ...attempt, stream, snapshot, tree, resume },
    { ...context, checkpoint: (saved) => ((latest = [...saved.artifact]), context.checkpoint(saved)) },
  );
  // Work that was cut short has no artifact, but a fix stream can start from its last checkpoint.
  const ending = result.failure && result.artifact.length === 0 ? { ...result, artifact: latest } : result;
  return {
    output: result.summary,
    failure: result.failure,
    artifact: await describeArtifact(
      request.streamId,
      ending,
      request.prompt === undefined ? undefined : blobs,
    ),
  };
}

function checkModels(ids: ReturnType<Models['resolve']>[], granted: string[], models: Models): void {
  for (const id of ids) {
    const name = `${id.provider}/${id.model}`;
    if (!isListed(name, granted))
      throw new StreamError(
        'environment',
        `This server's policy does not grant the model ${name}. It grants: ${granted.join(', ') || 'none'}.`,
      );
    models.checkAccess(id);
  }
}

/** With `blobs`, the operations hold the files' content. */
async function describeArtifact(
  streamId: string,
  { artifact, summary, failure }: AttemptResult,
  blobs: BlobStore | undefined,
): Promise<StreamArtifact> {
  const operations: StreamArtifact['operations'] = [];
  let room = MAX_INLINE_BYTES;
  for (const { path, before, after } of artifact) {
    const bytes =
      blobs && after && after.type !== 'symlink' && (room -= after.size) >= 0
        ? await blobs.read(after.hash)
        : undefined;
    const content =
      bytes &&
      (isUtf8(bytes)
        ? { content: bytes.toString() }
        : { content: bytes.toString('base64'), encoding: 'base64' as const });
    operations.push({ type: !after ? 'delete' : before ? 'edit' : 'create', path, ...content });
  }
  return {
    streamId,
    status: failure ? 'failed' : 'complete',
    operations,
    filesChanged: artifact.map(({ path }) => path),
    summary,
    changes: [...artifact],
  };
}

/** For the images that evaluations pull. */
const MAX_IMAGE_BYTES = 50 * 1024 ** 3;

/** Solves a task or tests a patch. An agent that fails still completes its job, with the failure in the solution. */
async function runEvaluationJob(
  { request, checkpoint, models: granted }: Assignment,
  context: JobContext,
): Promise<JobResult> {
  const { api, local, signal } = context;
  const { blobs, models, root } = local;
  const { commit, work, ...named } = request.evaluation!;
  const log = (message: string): void => context.emit({ type: 'notice', level: 'info', message });
  if (work.kind === 'solve') checkModels([models.resolve(work)], granted, models);

  const task: Task = {
    ...named,
    project: root,
    commit: commit && {
      id: commit.snapshot,
      tree: await downloadSnapshot(api, commit.snapshot, blobs, signal),
      setup: commit.setup,
    },
  };
  await using runner = await openEngineRunner({
    ...local,
    spending: new Spending(work.kind === 'solve' ? work.share : {}),
    maxImageBytes: MAX_IMAGE_BYTES,
    onProgress: log,
  });
  if (work.kind === 'solve') {
    await downloadBlobs(api, newContent(checkpoint?.artifact), blobs, signal);
    return { solution: await runner.solve(task, { ...work, resume: checkpoint }, context) };
  }

  const folder = mkdtempSync(join(root, 'test-'));
  try {
    const outputFile = join(folder, 'output.txt');
    const outcome = await runner.test(task, { ...work, outputFile, log, signal });
    if (outcome === 'patch_failed') return { tested: { outcome } };
    const output = await blobs.add(createReadStream(outputFile));
    await uploadBlobs(api, [output], blobs, signal);
    return { tested: { outcome, output } };
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
