import { mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import type { AttemptContext } from '../../attempt/executor.js';
import { refuseModelKeys } from '../../broker/broker.js';
import { StreamError } from '../../core/errors.js';
import type { Budget } from '../../manifest/manifest.js';
import { ApiError } from '../../remote/api-client.js';
import { BudgetShares, connectToServer, explainApiError } from '../../remote/executor.js';
import { downloadBlobs, uploadSnapshot } from '../../remote/transfer.js';
import { attemptEventSchema } from '../../remote/wire-attempt.js';
import type { JobResult, WireEvaluation } from '../../remote/wire-job.js';
import { BlobStore } from '../../workspace/blob-store.js';
import { loggingContext } from './engine-runner.js';
import type { Task, TaskRunner } from './tasks.js';
import { taskSnapshot, testbedStream } from './testbed.js';

/** For the pull, the install and the setup, which have limits of their own on the worker. */
const PREPARATION_MS = 3 * 3_600_000;

export interface RemoteRunnerOptions {
  url: string;
  /** The most agents that work at once. */
  slots: number;
  env: Record<string, string>;
  blobs: BlobStore;
  totalBudget: Budget;
}

/** Solves and tests on a server's workers. The verdict is made here, from the tests' output. */
export function remoteRunner(options: RemoteRunnerOptions): TaskRunner {
  const jobs = connectToServer(options.url, options.env);
  const shares = new BudgetShares(options.totalBudget, options.slots);

  async function upload(
    task: Task,
    work: WireEvaluation['work'],
    signal: AbortSignal,
  ): Promise<WireEvaluation['commit']> {
    const { tree = new Map(), setup = [] } = task.commit ?? {};
    const stream = testbedStream(task, {
      setup,
      plan: work.kind === 'solve' ? work.problemStatement : undefined,
    });
    const snapshot = taskSnapshot(options, task);
    await refuseModelKeys({ id: task.id, stream, snapshot, tree, dependencies: [] }, options.env);
    return (
      task.commit && { snapshot: (await uploadSnapshot(jobs.api, tree, options.blobs, signal)).digest, setup }
    );
  }

  async function run(
    task: Task,
    work: WireEvaluation['work'],
    { signal, emit }: AttemptContext,
  ): Promise<JobResult> {
    const id = wireName(task.id);
    const commit = await upload(task, work, signal);
    signal.throwIfAborted();
    const jobId = await jobs.submit({ streamId: id, evaluation: { id, image: task.image, commit, work } });
    const job = await jobs.follow(jobId, {
      timeoutMs: PREPARATION_MS + work.timeoutMs,
      countsFromStart: true,
      signal,
      onEvent(unchecked) {
        const event = attemptEventSchema.safeParse(unchecked).data;
        if (event) emit(event);
      },
    });
    if (job.status !== 'completed') throw workerFailure(job.error ?? 'The job failed.');
    return job;
  }

  return {
    gradingAccess:
      "Grading containers run as root on the server's workers and, unless the network is turned off, reach what its policy lists.",
    solve: (task, request, context) =>
      explained(context.signal, async () => {
        const { problemStatement, model, budget, timeoutMs, protectTests } = request;
        const attemptId = wireName(request.attemptId);
        using share = shares.take({ id: attemptId, budget: {} });
        const { solution } = await run(
          task,
          {
            kind: 'solve',
            problemStatement,
            model,
            budget,
            share: share.budget,
            timeoutMs,
            protectTests,
            attemptId,
          },
          { ...context, emit: (event) => (share.count(event), context.emit(event)) },
        );
        if (!solution) throw workerFailure('The job ended without a patch.');
        return solution;
      }),
    test: (task, request) =>
      explained(request.signal, async () => {
        const { patch, evalScript, timeoutMs, openFileLimit, network, outputFile, signal } = request;
        const work = { kind: 'test', patch, evalScript, timeoutMs, openFileLimit, network } as const;
        const { tested } = await run(task, work, loggingContext(request));
        if (tested?.outcome === 'patch_failed') return tested.outcome;
        if (!tested?.output) throw workerFailure("The job ended without the tests' output.");
        mkdirSync(dirname(outputFile), { recursive: true });
        const folder = mkdtempSync(`${outputFile}.`);
        try {
          const store = new BlobStore(folder);
          await downloadBlobs(jobs.api, [tested.output], store, signal);
          if (!store.has(tested.output.hash)) throw workerFailure("The tests' output is gone.");
          renameSync(store.pathOf(tested.output.hash), outputFile);
        } finally {
          rmSync(folder, { recursive: true, force: true });
        }
        return tested.outcome;
      }),
    async [Symbol.asyncDispose]() {},
  };
}

async function explained<T>(signal: AbortSignal, call: () => Promise<T>): Promise<T> {
  try {
    return await call();
  } catch (error) {
    signal.throwIfAborted();
    // One instance that is too large is no reason to stop the others.
    if (error instanceof ApiError && error.status === 413)
      throw new StreamError('environment', error.message);
    throw explainApiError(error);
  }
}

function workerFailure(message: string): StreamError {
  return new StreamError('environment', `On the server: ${message}`);
}

function wireName(name: string): string {
  return name.replace(/[^\w.-]|^[.-]/g, '_').slice(0, 200);
}
