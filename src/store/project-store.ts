import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { EnvironmentError } from '../errors.js';
import { messageOf } from '../protocol/error-details.js';
import { printableLine } from '../terminal-text.js';
import { BlobStore } from '../workspace/blob-store.js';
import { statOf } from '../workspace/disk.js';

/** The places under `.orchex/runs/`: a folder per run, and `.state/` for what outlives a run. */
export class ProjectStore {
  readonly runs: string;
  readonly state: string;
  readonly features: string;
  readonly journals: string;
  readonly blobs: BlobStore;

  constructor(readonly root: string) {
    this.runs = join(root, '.orchex', 'runs');
    this.state = join(this.runs, '.state');
    this.features = join(this.state, 'features');
    this.journals = join(this.state, 'journals');
    this.blobs = new BlobStore(join(this.state, 'blobs'));
  }

  create(): void {
    const ignoreFile = join(this.runs, '.gitignore');
    this.#refuseLinks(ignoreFile);
    try {
      mkdirSync(this.state, { recursive: true });
      if (!existsSync(ignoreFile)) writeFileSync(ignoreFile, '*\n');
    } catch (error) {
      throw new EnvironmentError(
        `Cannot create ${this.runs}: ${messageOf(error)}. Run in a project that you can write to.`,
      );
    }
  }

  /** A repository could otherwise ship a link that has a record written over any file of the user's. */
  #refuseLinks(ignoreFile: string): void {
    const inside = (folder: string): string[] =>
      statOf(folder)?.isDirectory() ? readdirSync(folder).map((name) => join(folder, name)) : [];
    const places = [dirname(this.runs), this.runs, ignoreFile, this.state];
    const link = [...places, ...inside(this.state), ...inside(this.features)].find((path) =>
      statOf(path)?.isSymbolicLink(),
    );
    if (link)
      throw new EnvironmentError(
        `${printableLine(link)} is a link. Remove it, so that run records stay in the project.`,
      );
  }
}
