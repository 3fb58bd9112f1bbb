import { stillApplies } from '../attempt/artifact.js';
import type { Attempt, AttemptResult, Executor } from '../attempt/attempt.js';
import { digestOf } from '../core/files.js';
import type { Stream } from '../manifest/manifest.js';
import { historyOf } from '../protocol/agent.js';
import type { Artifact } from '../protocol/file-entry.js';
import { checkpointOf, type Progress, ProgressFile } from '../store/ledger.js';
import { renderPatch } from '../workspace/patch.js';
import type { ApprovalRequest, Verdict } from './approval.js';
import type { RunContext } from './context.js';
import { depRuns, fingerprintOf } from './selection.js';

export function progressFile(run: RunContext, stream: Stream): ProgressFile {
  return new ProgressFile(
    run.ledger,
    stream.id,
    // The agent is an input only when it is set, so that progress which was stored without it stays valid.
    digestOf(
      fingerprintOf(stream),
      depRuns(run.landings, stream),
      stream.provider,
      stream.model,
      ...(stream.program ? [stream.program.name] : []),
    ),
  );
}

/** One stream within one run. Every step is saved, so that any later run can go on from it. */
export class StreamState {
  /** Whether anything ran in this run, as opposed to an earlier one. */
  hasWorked = false;
  /** Whether the last attempt got no further than the install or the setup. */
  endedInSetup = false;
  readonly #file: ProgressFile;
  #progress: Progress;
  /** Whether the saved progress is unchanged. Only then does an answer from `approve` or `reject` apply to it. */
  #isAsSaved: boolean;

  constructor(
    readonly run: RunContext,
    private readonly executor: Executor,
    readonly stream: Stream,
    readonly first: Attempt,
    afresh: boolean,
  ) {
    this.#file = progressFile(run, stream);
    const saved = afresh ? undefined : this.#file.read();
    const obstacle = saved && this.#obstacleTo(saved);
    this.#isAsSaved = saved !== undefined && obstacle === undefined;
    this.#progress =
      saved && this.#isAsSaved ? saved : { attemptId: stream.id, number: (stream.attempts ?? 0) + 1 };
    if (obstacle === 'edited')
      this.inform('starting over, because files that it had changed were edited since');
    if (obstacle !== 'damaged') return;
    // The server keeps a finished job's files, so following that job again costs nothing.
    const isOnServer = saved!.verified && saved!.checkpoint && !checkpointOf(saved!.checkpoint);
    if (isOnServer) this.#progress = { ...saved!, verified: undefined };
    const outcome = isOnServer ? 'are asked from the server again' : 'are lost, and it starts over';
    const message = `The stored files of its earlier work are damaged. They ${outcome}.`;
    run.emit({ type: 'notice', ...this.ids, level: 'warning', message });
  }

  get progress(): Readonly<Progress> {
    return this.#progress;
  }

  get ids(): { streamId: string; attemptId: string } {
    return { streamId: this.stream.id, attemptId: this.#progress.attemptId };
  }

  advance(changes: Partial<Progress>): void {
    this.#progress = { ...this.#progress, ...changes };
    this.#file.write(this.#progress);
  }

  forget(): void {
    this.#file.remove();
  }

  inform(message: string): void {
    this.run.emit({ type: 'notice', ...this.ids, level: 'info', message });
  }

  async execute(attempt: Attempt): Promise<AttemptResult> {
    const { run } = this;
    const { checkpoint: resume } = this.#progress;
    const ids = { ...this.ids, attemptId: attempt.id };
    this.hasWorked = true;
    this.endedInSetup = false;
    let hasStartedWork = false;
    this.#isAsSaved = false;
    if (resume) this.inform('going on from its last turn');
    for (const message of historyOf(checkpointOf(resume))) run.emit({ type: 'message', ...ids, message });
    return this.executor.execute(
      { ...attempt, resume },
      {
        signal: run.signal,
        emit: (event) => {
          // Verify installs and sets up too, but a failure there is caused by the change, so a fix stream can repair
          // it.
          if (event.type === 'phase' && event.phase !== 'setup') hasStartedWork = true;
          if ('phase' in event) this.endedInSetup = !hasStartedWork;
          run.emit({ ...event, ...ids });
        },
        checkpoint: (checkpoint) => this.advance({ checkpoint }),
      },
    );
  }

  /** Saves the attempt's patch in the run's record, and returns it. */
  async savePatch(artifact: Artifact): Promise<Buffer> {
    const patch = this.run.redactor.bytes(await renderPatch(artifact, this.first.snapshot.source));
    if (artifact.length > 0) this.run.record.savePatch(this.#progress.attemptId, patch);
    return patch;
  }

  async ask(question: Omit<ApprovalRequest, 'streamId'>): Promise<Verdict | undefined> {
    const { run, ids } = this;
    const request = { streamId: ids.streamId, ...run.redactor.json(question) };
    const { subject, reason } = request;
    run.emit({
      type: 'approval_requested',
      ...ids,
      subject,
      reason,
      plan: subject === 'plan' ? request.text : undefined,
    });
    const given = this.#isAsSaved ? run.verdicts.get(ids.streamId) : undefined;
    this.#isAsSaved = false;
    const verdict = given ?? (await run.approver?.(request));
    run.signal.throwIfAborted();
    if (verdict) run.emit({ type: 'approval_decided', ...ids, subject, ...verdict });
    return verdict;
  }

  /** Why the saved progress cannot be used, if so. */
  #obstacleTo({ checkpoint, repair, verified }: Progress): 'damaged' | 'edited' | undefined {
    const { blobs } = this.run.store;
    const files = verified?.artifact ?? checkpointOf(checkpoint)?.artifact ?? repair?.startFrom ?? [];
    if (files.some(({ after }) => after && !blobs.has(after.hash))) return 'damaged';
    // A verified artifact is kept whatever was edited, so that the landing reports the conflict.
    return verified || stillApplies(files, this.first.tree, blobs) ? undefined : 'edited';
  }
}
