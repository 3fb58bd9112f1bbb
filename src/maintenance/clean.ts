import { existsSync } from 'node:fs';
import { Host } from '../attempt/host.js';
import { EnvironmentError } from '../core/errors.js';
import { cacheBounds, type Removal, boundForClean } from '../core/pruning.js';
import { cleanEngine } from '../sandbox/docker/maintenance.js';
import { lockProject, ProjectStore } from '../store/project.js';
import { pruneProject } from '../store/pruning.js';

export interface CleanOptions {
  root: string;
  env: NodeJS.ProcessEnv;
  dryRun: boolean;
  all: boolean;
}

export interface CleanReport {
  formatVersion: 1;
  dryRun: boolean;
  freedBytes: number;
  removed: Removal[];
  /** What could not be looked at, and why. */
  skipped: string[];
}

/** Removes what we made and no longer need, in the project and in the engine. It starts no engine. */
export async function clean({ root, dryRun, all, ...options }: CleanOptions): Promise<CleanReport> {
  const { settings: env } = (await Host.open({ root, env: options.env })).broker;
  const bounds = cacheBounds(env);
  const common = { dryRun, all, graceMs: 0 };
  const skipped: string[] = [];
  const unlessUnavailable = (part: string, work: () => Promise<Removal[]>): Promise<Removal[]> =>
    work().catch((error: unknown) => {
      if (!(error instanceof EnvironmentError)) throw error;
      skipped.push(`${part}: ${error.message}`);
      return [];
    });

  const fromProject = await unlessUnavailable('Run records', async () => {
    const store = new ProjectStore(root);
    if (!existsSync(store.runs)) return [];
    store.create();
    using _lock = await lockProject(store);
    return await pruneProject(store, { ...common, bound: boundForClean(bounds.runs, all) });
  });
  const fromEngine = await unlessUnavailable('Images and volumes', () =>
    cleanEngine(env, { ...common, bound: boundForClean(bounds.layers, all) }),
  );
  const removed = [...fromProject, ...fromEngine];
  const freedBytes = removed.reduce((sum, { bytes }) => sum + bytes, 0);
  return { formatVersion: 1, dryRun, freedBytes, removed, skipped };
}
