import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { digestOf, replaceFile, writeJsonFile } from '../core/files.js';
import type { AgentSession, GraphPosition } from '../protocol/agent.js';
import type { Artifact } from '../protocol/file-entry.js';
import type { Message, ModelReply } from '../protocol/model.js';
import { isObject, type ProjectStore, readStored } from './project.js';

const DURABLE = { durable: true };

export interface LedgerEntry {
  formatVersion: 1;
  runId: string;
  /** The stream's id, or that of the fix stream which passed. */
  attemptId: string;
  /** A digest of the stream's definition. */
  fingerprint: string;
  /** The run in which each dep had last landed. */
  depRuns: Record<string, string>;
  artifact: Artifact;
  summary: string;
  /** False only where the first release was killed while it landed. Then the files on disk show whether it finished. */
  landed: boolean;
}

/** What each stream of one feature last landed, so that a later run can skip the streams that are done. */
export class Ledger {
  readonly folder: string;
  readonly #uncheckedMark: string;

  constructor(store: ProjectStore, feature: string) {
    this.folder = join(store.features, digestOf(feature));
    this.#uncheckedMark = join(this.folder, 'unchecked');
  }

  read(streamId: string): LedgerEntry | undefined {
    return readStored<LedgerEntry>(this.#fileOf(streamId), {
      isWhole: ({ artifact, depRuns }) => Array.isArray(artifact) && isObject(depRuns),
      remedy:
        `It records what the stream ${streamId} landed. If its latest result is in your tree, record that again with: orchex-sandbox apply --stream ${streamId}\n` +
        'To run the stream again, delete the file.',
    });
  }

  write(streamId: string, entry: Omit<LedgerEntry, 'formatVersion'>): void {
    writeJsonFile(this.#fileOf(streamId), { formatVersion: 1, ...entry }, undefined, DURABLE);
  }

  /** Whether something has landed since the combined check last passed. */
  get needsCombinedCheck(): boolean {
    return existsSync(this.#uncheckedMark);
  }

  set needsCombinedCheck(isNeeded: boolean) {
    if (isNeeded) replaceFile(this.#uncheckedMark, '', DURABLE);
    else rmSync(this.#uncheckedMark, { force: true });
  }

  #fileOf(streamId: string): string {
    return join(this.folder, `${streamId}.landed.json`);
  }
}

/** An agent's conversation, and its files as they were when it last asked the model. */
export interface Checkpoint {
  messages: Message[];
  /** A reply that is paid for, but whose tool calls are not yet reflected in `artifact`. */
  reply?: ModelReply;
  graph?: GraphPosition;
  /** An outside agent keeps its conversation here, and has no `messages`. */
  session?: AgentSession;
  /** Set once an outside agent has finished. */
  summary?: string;
  artifact: Artifact;
}

/** Where an attempt can go on from: a checkpoint, or the id of the job on the server that holds one. */
export type ResumePoint = Checkpoint | { remoteJob: string };

export function checkpointOf(point: ResumePoint | undefined): Checkpoint | undefined {
  return point && 'remoteJob' in point ? undefined : point;
}

/** How far a stream that has not landed has got. */
export interface Progress {
  /** The attempt under way: the stream's id or a fix stream's, and its place in the chain. */
  attemptId: string;
  number: number;
  parentStreamId?: string;
  /** After a person rejects a diff, the number of the last attempt allowed. */
  allowedUntil?: number;
  /** What a fix stream is told, the files that it starts from, and the packages installed for it. */
  repair?: {
    brief: string;
    startFrom: Artifact;
    install: string[];
    /** A digest of the files and the error that it is to repair. */
    outcome?: string;
    session?: AgentSession;
  };
  /** Set if the agent's plan needs approval. */
  plan?: { draft?: string; isApproved: boolean; feedback: string[] };
  checkpoint?: ResumePoint;
  /** The attempt passed, and has only to be approved and land. */
  verified?: { artifact: Artifact; summary: string; isApproved: boolean; session?: AgentSession };
}

/** One stream's unfinished work. `key` is a digest of the task, so a run whose task has changed finds nothing. */
export class ProgressFile {
  readonly #file: string;

  constructor(
    ledger: Ledger,
    streamId: string,
    private readonly key: string,
  ) {
    this.#file = join(ledger.folder, `${streamId}.progress.json`);
  }

  read(): Progress | undefined {
    const saved = readStored<{ formatVersion: 1; key: string; progress: Progress }>(this.#file, {
      isWhole: ({ progress }) => typeof progress?.attemptId === 'string',
      remedy: "It held a stream's unfinished work. Delete it to start that stream over.",
    });
    return saved?.key === this.key ? saved.progress : undefined;
  }

  write(progress: Progress): void {
    writeJsonFile(this.#file, { formatVersion: 1, key: this.key, progress }, undefined, DURABLE);
  }

  remove(): void {
    rmSync(this.#file, { force: true });
  }
}
