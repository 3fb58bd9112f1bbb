import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { DeltaFile, readDeltaFile } from '../core/delta-file.js';
import { digestOf, replaceFile, writeJsonFile } from '../core/files.js';
import type { Access, AccessRequest, AgentSession, GraphPosition } from '../protocol/agent.js';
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
  grants?: Access;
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
  /** Set once the agent has finished. */
  summary?: string;
  /** What the agent is to be told when it goes on. */
  news?: string;
  obstacles?: ObstacleRecord;
  artifact: Artifact;
}

/** What an agent was refused, and what it did about that. */
export interface ObstacleRecord {
  /** Paths and hosts. */
  refused: string[];
  asked: string[];
  /** It met a refusal, asked for something or gave up, at any time. */
  isHindered?: boolean;
  /** It has been asked whether the plan is done. Until it answers, `questionedAfter` holds its summary. */
  wasQuestioned?: boolean;
  questionedAfter?: string;
  request?: AccessRequest;
  givenUp?: string;
}

/**
 * Where an attempt can go on from: a checkpoint, or the id of the job on the server that holds one. `last` is then the
 * latest that this machine has seen.
 */
export type ResumePoint = Checkpoint | { remoteJob: string; last?: Checkpoint };

export function checkpointOf(point: ResumePoint | undefined): Checkpoint | undefined {
  return point && 'remoteJob' in point ? point.last : point;
}

/** How far a stream that has not landed has got. */
export interface Progress {
  /** The attempt under way: the stream's id or a fix stream's, and its place in the chain. */
  attemptId: string;
  number: number;
  parentStreamId?: string;
  /** After a person has stepped in, the number of the last attempt allowed. */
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
  /** What the agent waits for. `refusals` are about the parts that nobody could grant. */
  request?: AccessRequest & { refusals?: string[] };
  /** How many requests it has made. */
  requests?: number;
  grants?: Access;
  /** The user's messages from `continue`, and what the stream had landed before them. */
  feedback?: string[];
  earlier?: Artifact;
}

/** A stream's work, with the digests of what it was done for. The first release stored `key` alone. */
export interface SavedWork {
  key: string;
  inputs?: Record<string, string>;
  progress: Progress;
  ending?: { runId: string; outcome: 'landed' | 'held' | 'failed'; error?: string };
}

/** One stream's unfinished work, and its last work that came to an end, which feedback can take up again. */
export class WorkFiles {
  readonly #unfinished: DeltaFile;
  readonly #ended: string;

  constructor(ledger: Ledger, streamId: string) {
    this.#unfinished = new DeltaFile(join(ledger.folder, `${streamId}.progress.json`));
    this.#ended = join(ledger.folder, `${streamId}.ended.json`);
  }

  readUnfinished(): SavedWork | undefined {
    return readWork(this.#unfinished.path, "It held a stream's unfinished work.");
  }

  readLatest(): SavedWork | undefined {
    return this.readUnfinished() ?? readWork(this.#ended, "It held a stream's last conversation.");
  }

  write(work: SavedWork): void {
    const stored = { formatVersion: 1, ...work };
    if (!work.ending) return this.#unfinished.write(stored);
    writeJsonFile(this.#ended, stored, undefined, DURABLE);
    this.#unfinished.remove();
  }

  remove(): void {
    rmSync(this.#ended, { force: true });
    this.#unfinished.remove();
  }
}

function readWork(file: string, purpose: string): SavedWork | undefined {
  return readStored<SavedWork & { formatVersion: 1 }>(file, {
    isWhole: ({ progress }) => typeof progress?.attemptId === 'string',
    remedy: `${purpose} Delete it to start that stream over.`,
    read: readDeltaFile,
  });
}
