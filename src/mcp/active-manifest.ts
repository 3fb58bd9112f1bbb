import { randomUUID } from 'node:crypto';
import { lstatSync, mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { UsageError } from '../core/errors.js';
import { readManifestFile } from '../manifest/loader.js';
import { ProjectFiles } from '../manifest/project-files.js';
import { newRunId } from '../store/run-record.js';

export const ACTIVE_FILE = '.orchex/active/manifest.yaml';

/** The manifest that the tools work on. It is neither read nor written through a link. */
export class ActiveManifest {
  constructor(private readonly root: string) {}

  exists(): boolean {
    return lstatSync(this.locate(ACTIVE_FILE), { throwIfNoEntry: false }) !== undefined;
  }

  read(): Promise<string> {
    return readManifestFile(this.root, this.existing());
  }

  write(text: string): void {
    const path = this.locate(ACTIVE_FILE);
    const partial = `${path}.${randomUUID()}.partial`;
    mkdirSync(dirname(path), { recursive: true });
    try {
      writeFileSync(partial, text, { flag: 'wx' });
      renameSync(partial, path);
    } finally {
      rmSync(partial, { force: true });
    }
  }

  /** Returns the new path, from the project root. */
  archive(): string {
    const from = this.existing();
    const archived = `.orchex/archive/${newRunId()}/manifest.yaml`;
    const to = this.locate(archived);
    mkdirSync(dirname(to), { recursive: true });
    renameSync(from, to);
    return archived;
  }

  private existing(): string {
    if (!this.exists()) throw new UsageError('There is no active manifest. Make one with init or learn.');
    return this.locate(ACTIVE_FILE);
  }

  private locate(path: string): string {
    const link = new ProjectFiles(this.root).firstLink(path);
    if (link)
      throw new UsageError(`${link.path} is a link. Remove it, so that manifests stay in the project.`);
    return join(this.root, path);
  }
}
