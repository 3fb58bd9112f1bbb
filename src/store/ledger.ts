import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { digestOf, writeJsonFile } from '../json-file.js';
import { replaceFile } from '../replace-file.js';
import type { Artifact } from '../workspace/tree.js';
import type { ProjectStore } from './project-store.js';
import { readStored } from './read-stored.js';

export interface LedgerEntry {
  formatVersion: 1;
  runId: string;
  /** The stream's id, or that of the fix stream which passed. */
  attemptId: string;
  /** Of the stream's definition. */
  fingerprint: string;
  /** The run in which each dep had last landed. */
  depRuns: Record<string, string>;
  artifact: Artifact;
  summary: string;
  /** False from just before the landing until just after, so that a kill in between can be told from the files. */
  landed: boolean;
}

/** What each stream of one feature last landed. A later run skips by it. */
export class Ledger {
  readonly folder: string;
  readonly #uncheckedMark: string;

  constructor(store: ProjectStore, feature: string) {
    this.folder = join(store.features, digestOf(feature));
    this.#uncheckedMark = join(this.folder, 'unchecked');
  }

  read(streamId: string): LedgerEntry | undefined {
    return readStored(this.#fileOf(streamId));
  }

  write(streamId: string, entry: Omit<LedgerEntry, 'formatVersion'>): void {
    writeJsonFile(this.#fileOf(streamId), { formatVersion: 1, ...entry });
  }

  /** Whether something has landed since the combined check last passed. */
  get needsCombinedCheck(): boolean {
    return existsSync(this.#uncheckedMark);
  }

  set needsCombinedCheck(isNeeded: boolean) {
    if (isNeeded) replaceFile(this.#uncheckedMark, '');
    else rmSync(this.#uncheckedMark, { force: true });
  }

  #fileOf(streamId: string): string {
    return join(this.folder, `${streamId}.landed.json`);
  }
}
