import { passGate, salvage } from '../attempt/artifact.js';
import type { Attempt, AttemptContext, AttemptResult, Executor } from '../attempt/attempt.js';
import { Host } from '../attempt/host.js';
import { type Amounts, SETTINGS } from '../broker/budgets.js';
import { EnvironmentError, StreamError, UsageError } from '../core/errors.js';
import { attemptEventSchema } from '../core/event-schema.js';
import { type AttemptEvent, chargeIn, failureOf, noticesTo } from '../core/events.js';
import { LIMITS } from '../core/limits.js';
import { remember } from '../core/memoize.js';
import { type Budget, type Job, type Manifest, type Stream, usesModel } from '../manifest/manifest.js';
import type { Artifact } from '../protocol/file-entry.js';
import type { BlobStore } from '../workspace/blob-store.js';
import { historyFiles } from '../workspace/git-history.js';
import type { Snapshot } from '../workspace/snapshot.js';
import { diffTrees } from '../workspace/tree.js';
import { ApiError } from './api-client.js';
import { DEFAULT_CLOUD_CONFIG, JobClient } from './job-client.js';
import { unknownSettings } from './later-settings.js';
import { downloadBlobs, newContent, uploadBlobs, uploadSnapshot } from './transfer.js';
import { featuresSchema } from './wire-attempt.js';
import type { JobView } from './wire-job.js';

export type RemoteRun = Pick<Manifest, 'budget' | 'execution'> & { streams: Job[] };

export function connectToServer(url: string, env: Record<string, string>): JobClient {
  const key = env.ORCHEX_API_KEY?.trim();
  if (!key)
    throw new EnvironmentError(
      "--remote needs the server's key. Set ORCHEX_API_KEY in the environment or in .env.",
    );
  return new JobClient(url, key, DEFAULT_CLOUD_CONFIG, env);
}

/** A request that the server refuses becomes a `UsageError`, and any other API failure an `EnvironmentError`. */
export function explainApiError(error: unknown): unknown {
  if (!(error instanceof ApiError)) return error;
  if (error.status === 401) return new EnvironmentError(`${error.message} Check ORCHEX_API_KEY.`);
  return [400, 403, 413].includes(error.status ?? 0)
    ? new UsageError(error.message)
    : new EnvironmentError(error.message);
}

/** Downloads the new content of `changes`, as far as the server still has it. */
export async function fetchContent(
  { root, blobs }: { root: string; blobs: BlobStore },
  url: string,
  changes: Artifact,
): Promise<void> {
  const { api } = connectToServer(url, (await Host.open({ root })).broker.settings);
  await downloadBlobs(api, newContent(changes), blobs).catch((error: unknown) => {
    if (!(error instanceof ApiError && error.status === 404)) throw explainApiError(error);
  });
}

/** Runs attempts on a server's workers. They are not trusted, so their artifacts pass the gate again here. */
export class RemoteExecutor implements Executor {
  readonly #jobs: JobClient;
  readonly #shares: BudgetShares;
  readonly #uploads = new WeakMap<Snapshot, Promise<string>>();

  constructor(
    private readonly host: Host,
    url: string,
    { budget, execution, streams }: RemoteRun,
  ) {
    this.#jobs = connectToServer(url, host.broker.settings);
    this.#shares = new BudgetShares(
      budget,
      Math.min(execution.concurrency, streams.filter(usesModel).length),
    );
  }

  async execute(attempt: Attempt, context: AttemptContext): Promise<AttemptResult> {
    const { stream } = attempt;
    await this.host.broker.refuseKeys(stream, attempt.snapshot);
    using share = usesModel(stream) ? this.#shares.take(stream) : undefined;
    try {
      await this.#refuseUnknownSettings(attempt, context.signal);
      const jobId = await this.#start(attempt, share, context);
      context.checkpoint({ remoteJob: jobId });
      let hasBuilt = false;
      // The install, the setup, the build, the work and each check have a time limit of their own, and some run twice.
      const timeoutMs = DEFAULT_CLOUD_CONFIG.timeoutMs + stream.timeoutMs * (2 * stream.verify.length + 12);
      const onEvent = (unchecked: unknown): void => {
        const event = attemptEventSchema.safeParse(unchecked).data;
        // A worker must not write to another attempt's transcript.
        if (!event || ('conversation' in event && !isConversationOf(attempt.id, event.conversation))) return;
        hasBuilt ||= event.type === 'stage_finished' && event.stage === 'build';
        share?.count(event);
        context.emit(event);
      };
      const result = await this.#accept(
        await this.#jobs.follow(jobId, { timeoutMs, countsFromStart: true, signal: context.signal, onEvent }),
        attempt,
        context,
      );
      // An older server drops the keys that it does not know.
      if (!result.failure && stream.build?.length && !hasBuilt)
        throw new EnvironmentError('The server did not run the build, so nothing was verified. Upgrade it.');
      return salvage(result, attempt.startFrom);
    } catch (error) {
      context.signal.throwIfAborted();
      if (error instanceof StreamError)
        return { artifact: attempt.startFrom ?? [], summary: '', failure: failureOf(error) };
      throw explainApiError(error);
    }
  }

  async #refuseUnknownSettings(attempt: Attempt, signal: AbortSignal): Promise<void> {
    if (unknownSettings(attempt, []).length === 0) return;
    const known = await this.#jobs.api
      .json(featuresSchema, 'GET', '/features', { signal })
      .catch((error: unknown) => {
        if (!(error instanceof ApiError && error.status === 404)) throw error;
      });
    const unknown = unknownSettings(attempt, Object.values(known ?? {}).flat());
    if (unknown.length > 0)
      throw new EnvironmentError(
        `The server does not know ${unknown.join(', nor ')}. Upgrade it and its workers.`,
      );
  }

  /** Returns the job's id. A job that a killed run left behind is followed again, so that it is not paid for twice. */
  async #start(
    attempt: Attempt,
    share: Share | undefined,
    { signal, emit }: AttemptContext,
  ): Promise<string> {
    const { id, stream, snapshot, dependencies, others, session, startFrom, landed, goal, install } = attempt;
    const earlierId = attempt.resume && 'remoteJob' in attempt.resume ? attempt.resume.remoteJob : undefined;
    const earlier =
      earlierId === undefined
        ? undefined
        : await this.#jobs.status(earlierId, signal).catch((error: unknown) => {
            if (!(error instanceof ApiError && error.status === 404)) throw error;
          });
    if (earlier && !earlier.cancelled && !earlier.workerFault && !earlier.failure?.resumable)
      return earlierId!;

    const { api } = this.#jobs;
    const digest = await remember(this.#uploads, snapshot, async () => {
      const uploaded = await uploadSnapshot(api, snapshot.tree, snapshot.source, signal);
      noticesTo({ emit })(`Sent ${uploaded.sent} of the snapshot's ${snapshot.tree.size} files`);
      return uploaded.digest;
    });
    const changes = diffTrees(snapshot.tree, attempt.tree);
    const content = [
      ...[changes, startFrom, landed?.undo].flatMap(newContent),
      ...historyFiles(snapshot.git),
    ];
    await uploadBlobs(api, content, snapshot.source, signal);
    const sent = {
      id,
      stream: { ...stream, budget: share?.budget ?? {} },
      snapshot: digest,
      git: snapshot.git,
      changes,
      dependencies,
      others,
      session,
      startFrom: startFrom && [...startFrom],
      landed: landed && { ...landed, undo: [...landed.undo] },
      goal,
      install,
    };
    return this.#jobs.submit({
      streamId: stream.id,
      attempt: sent,
      resumeFrom: earlier ? earlierId : undefined,
    });
  }

  async #accept(job: JobView, attempt: Attempt, { signal }: AttemptContext): Promise<AttemptResult> {
    if (job.workerFault) throw new EnvironmentError(`On the server's worker: ${job.error}`);
    const changes = job.artifact?.changes ?? [];
    const content = newContent(changes);
    if (
      changes.length > LIMITS.artifactFiles ||
      content.reduce((sum, { size }) => sum + size, 0) > LIMITS.artifactBytes
    ) {
      throw new StreamError('limit', "The server's artifact is over the limit on files or bytes.");
    }
    const { broker } = this.host;
    const { blobs } = this.host.store;
    await downloadBlobs(this.#jobs.api, content, blobs, signal);
    const failure =
      job.status === 'completed'
        ? undefined
        : (job.failure ?? { category: 'environment' as const, message: job.error ?? 'The job failed.' });
    const { output: summary = '', session } = job;
    try {
      return { artifact: await passGate(changes, attempt, { broker, blobs }), summary, session, failure };
    } catch (error) {
      if (!failure) throw error;
      return { artifact: [], summary, failure };
    }
  }
}

/** Whether it is the attempt's own conversation, or a side one such as `api@review`. No stream's id has an `@`. */
function isConversationOf(attemptId: string, conversation = attemptId): boolean {
  return conversation === attemptId || conversation.startsWith(`${attemptId}@`);
}

const zeroAmounts = (): Amounts => ({ maxTurns: 0, maxTokens: 0, maxCostUsd: 0 });

interface Share extends Disposable {
  budget: Budget;
  count(event: AttemptEvent): void;
}

/** Workers cannot see each other's spending, so each job is given a part of the run's budget, and the parts add up to it. */
export class BudgetShares {
  /** Spent, or set aside for jobs that are running. */
  readonly #taken = zeroAmounts();
  readonly #spentByStream = new Map<string, Amounts>();
  #running = 0;

  /** `slots` is the most jobs with a model that run at once. */
  constructor(
    private readonly budget: Budget,
    private readonly slots: number,
  ) {}

  take(stream: Pick<Stream, 'id' | 'budget'>): Share {
    const earlier = remember(this.#spentByStream, stream.id, zeroAmounts);
    const [held, spent] = [zeroAmounts(), zeroAmounts()];
    const budget: Budget = {};
    const freeSlots = Math.max(1, this.slots - this.#running++);
    for (const setting of SETTINGS) {
      const max = Math.min(
        (stream.budget[setting] ?? Infinity) - earlier[setting],
        ((this.budget[setting] ?? Infinity) - this.#taken[setting]) / freeSlots,
      );
      if (max === Infinity) continue;
      budget[setting] = held[setting] = Math.max(0, setting === 'maxCostUsd' ? max : Math.floor(max));
      this.#taken[setting] += held[setting];
    }
    return {
      budget,
      count(event) {
        const charge = chargeIn(event);
        if (!charge) return;
        spent.maxTurns += charge.turns;
        spent.maxTokens += charge.usage.input + charge.usage.output;
        spent.maxCostUsd += charge.costUsd ?? 0;
      },
      [Symbol.dispose]: () => {
        this.#running--;
        for (const setting of SETTINGS) {
          this.#taken[setting] += spent[setting] - held[setting];
          earlier[setting] += spent[setting];
        }
      },
    };
  }
}
