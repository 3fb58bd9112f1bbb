import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { hasEnded } from '../process-identity.js';
import type { ProjectStore } from './project-store.js';
import { readStored } from './read-stored.js';
import type { RunSummary } from './run-summary.js';
import { updateSummary } from './summarize.js';

/** The project's runs, the latest first. */
export function* readRuns(store: ProjectStore): Generator<RunSummary> {
  const folders = existsSync(store.runs) ? readdirSync(store.runs, { withFileTypes: true }) : [];
  for (const name of folders
    .filter((entry) => entry.isDirectory())
    .map((entry) => entry.name)
    .sort()
    .reverse()) {
    const file = join(store.runs, name, 'run.json');
    const run = readStored<RunSummary>(file);
    if (!run) continue;
    // A supervisor that was killed could not record that.
    if (run.owner !== undefined && hasEnded(run.owner))
      updateSummary(run, { type: 'run_finished', status: 'interrupted', time: statSync(file).mtimeMs });
    yield run;
  }
}
