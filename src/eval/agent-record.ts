import { existsSync, mkdirSync, renameSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { DeltaFile, readDeltaFile } from '../core/delta-file.js';
import { addCharge, type AttemptEvent, chargeIn } from '../core/events.js';
import { digestOf, writeJsonFile } from '../core/files.js';
import { appendToFile } from '../core/full-disk.js';
import type { Budget } from '../manifest/manifest.js';
import type { Checkpoint } from '../store/ledger.js';
import { inRepeat, readEvalFile } from './folders.js';
import type { Instance } from './instance.js';
import type { AgentWork, Grade } from './result.js';

const DURABLE = { durable: true };

interface SavedWork {
  formatVersion: 1;
  /** A digest of what the agent was given: the base commit and the problem statement. */
  key: string;
  work: AgentWork;
  /** Set once the agent has finished. */
  patch?: string;
  /** The image that it worked on, and the verdict where the tests ran in the agent's container. */
  findings?: Partial<Grade>;
}

interface SavedCheckpoint {
  formatVersion: 1;
  /** A digest of the whole instance, because the checkpoint's files also depend on its image and setup. */
  key: string;
  checkpoint: Checkpoint;
}

export function budgetAfter(budget: Budget, spent: { tokens: number; dollars: number }): Budget {
  const { maxTokens, maxCostUsd } = budget;
  return {
    ...budget,
    maxTokens: maxTokens && Math.max(0, maxTokens - spent.tokens),
    maxCostUsd: maxCostUsd && Math.max(0, maxCostUsd - spent.dollars),
  };
}

/** One trial's transcript, costs and patch. It is saved after each reply, so a killed run loses no record of cost. */
export class AgentRecord {
  readonly attemptId: string;
  readonly #file: string;
  readonly #checkpointFile: DeltaFile;
  readonly #transcript: string;
  readonly #saved: SavedWork;

  constructor(
    folder: string,
    private readonly instance: Instance,
    repeat: number,
  ) {
    this.attemptId = inRepeat(instance.id, repeat);
    const transcript = `transcripts/${this.attemptId}.jsonl`;
    this.#file = join(folder, 'attempts', `${this.attemptId}.json`);
    this.#checkpointFile = new DeltaFile(join(folder, 'checkpoints', `${this.attemptId}.json`));
    this.#transcript = join(folder, transcript);
    const key = digestOf(instance.baseCommit, instance.problemStatement);
    const saved = readEvalFile<SavedWork>(
      this.#file,
      "It held an agent's patch and cost. Restore it, or delete it to run that agent again.",
    );
    const tokensUsed = { input: 0, output: 0, cacheRead: 0, cacheWrite: 0 };
    this.#saved =
      saved?.key === key
        ? saved
        : { formatVersion: 1, key, work: { turns: 0, tokensUsed, costUsd: 0, transcript } };
  }

  get work(): AgentWork {
    return this.#saved.work;
  }

  get patch(): string | undefined {
    return this.#saved.patch;
  }

  get findings(): Partial<Grade> | undefined {
    return this.#saved.findings;
  }

  /** The point from which an interrupted agent can go on. */
  lastCheckpoint(): Checkpoint | undefined {
    const saved = readEvalFile<SavedCheckpoint>(
      this.#checkpointFile.path,
      "It held an agent's unfinished work. Delete it to start that agent over.",
      readDeltaFile,
    );
    return saved?.key === digestOf(this.instance) ? saved.checkpoint : undefined;
  }

  /** The checkpoint must already be redacted. */
  saveCheckpoint(checkpoint: Checkpoint): void {
    const saved: SavedCheckpoint = { formatVersion: 1, key: digestOf(this.instance), checkpoint };
    this.#checkpointFile.write(saved);
  }

  /** The budget that is left after an interruption. `maxTurns` stays, as the resumed conversation holds the earlier turns. */
  restOf(budget: Budget): Budget {
    const { tokensUsed, costUsd } = this.work;
    return budgetAfter(budget, { tokens: tokensUsed.input + tokensUsed.output, dollars: costUsd ?? 0 });
  }

  /** Starts afresh. An earlier transcript is moved aside, because replay needs one conversation in each file. */
  begin(): void {
    this.#checkpointFile.remove();
    mkdirSync(dirname(this.#transcript), { recursive: true });
    if (existsSync(this.#transcript)) renameSync(this.#transcript, `${this.#transcript}.unfinished`);
  }

  /** The event must already be redacted. */
  add(event: AttemptEvent): void {
    if (event.type === 'message') this.#transcribe({ type: 'message', message: event.message });
    if (event.type === 'model_reply')
      this.#transcribe({ type: 'reply', model: event.model, costUsd: event.costUsd, reply: event.reply });
    const charge = chargeIn(event);
    if (!charge) return;
    this.work.turns += charge.turns;
    addCharge(this.work, charge);
    writeJsonFile(this.#file, this.#saved, 2, DURABLE);
  }

  finish(
    patch: string,
    ending: Pick<AgentWork, 'summary' | 'failure' | 'leftOut'>,
    findings: Partial<Grade>,
  ): void {
    Object.assign(this.work, ending);
    Object.assign(this.#saved, { patch, findings });
    writeJsonFile(this.#file, this.#saved, 2, DURABLE);
    this.#checkpointFile.remove();
  }

  #transcribe(line: object): void {
    appendToFile(this.#transcript, `${JSON.stringify({ ...line, timestamp: new Date().toISOString() })}\n`);
  }
}
