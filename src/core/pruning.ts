// The size and age limits on what we cache, and when they are enforced.
import { statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf } from '../protocol/error-details.js';
import { UsageError } from './errors.js';
import { printableLine } from './text.js';

/** One thing that was removed, or that a dry run would remove. */
export interface Removal {
  kind: 'container' | 'layer' | 'image' | 'volume' | 'run' | 'blob' | 'file';
  name: string;
  /** 0 where the engine does not tell. */
  bytes: number;
}

/** The limits of one cache. What was least recently used is removed first. */
export interface Bound {
  count: number;
  bytes: number;
  ageMs: number;
}

export interface PruneOptions {
  bound: Bound;
  /** What was used within this time stays, whatever the bound. */
  graceMs: number;
  dryRun: boolean;
}

/** A half-written file of this age is taken to be left from a killed process. */
export const STALE_PARTIAL_MS = 60 * 60 * 1000;

const INTERVAL_MS = 60 * 60 * 1000;
const GRACE_MS = 10 * 60 * 1000;
const DAY_MS = 24 * 60 * 60 * 1000;
const GIB = 1024 ** 3;

interface Cache {
  folder: string;
  bound: Bound;
  hasGrown?: boolean;
  prune(options: PruneOptions): Promise<unknown>;
}

/** How much is kept of the engine's layers, and of a project's run records. */
export function cacheBounds(env: Record<string, string>): Record<'layers' | 'runs', Bound> {
  const setting = (name: string, fallback: number): number => {
    const text = env[name]?.trim();
    if (!text) return fallback;
    if (/^\d+(\.\d+)?$/.test(text)) return Number(text);
    throw new UsageError(
      `${name} is "${printableLine(text)}". Set it to a plain number, such as ${fallback}.`,
    );
  };
  const bound = (prefix: string, count: number, gib: number, days: number): Bound => ({
    count: setting(`${prefix}_MAX_COUNT`, count),
    bytes: setting(`${prefix}_MAX_GB`, gib) * GIB,
    ageMs: setting(`${prefix}_MAX_DAYS`, days) * DAY_MS,
  });
  return { layers: bound('ORCHEX_LAYERS', 200, 20, 30), runs: bound('ORCHEX_RUNS', 100, 2, 90) };
}

/** The bound that `clean` applies: at most a week, or with `all` nothing. */
export function boundForClean(bound: Bound, all: boolean): Bound {
  return all ? { count: 0, bytes: 0, ageMs: 0 } : { ...bound, ageMs: Math.min(bound.ageMs, 7 * DAY_MS) };
}

/** Prunes a cache if it has grown, or once an hour. Otherwise it costs one `stat`. A failure never fails the run. */
export async function pruneWhenDue(cache: Cache, warn: (message: string) => void): Promise<void> {
  try {
    const stamp = join(cache.folder, 'pruned');
    const prunedAt = statSync(stamp, { throwIfNoEntry: false })?.mtimeMs ?? 0;
    if (!cache.hasGrown && Math.abs(Date.now() - prunedAt) < INTERVAL_MS) return;
    writeFileSync(stamp, '');
    await cache.prune({ bound: cache.bound, graceMs: GRACE_MS, dryRun: false });
  } catch (error) {
    warn(`Old cached data could not be removed: ${messageOf(error)}. Try: orchex-sandbox clean`);
  }
}
