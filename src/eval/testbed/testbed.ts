import { join } from 'node:path';
import { storedSnapshot } from '../../attempt/snapshots.js';
import { cacheDirectory } from '../../core/directories.js';
import { digestOf } from '../../core/files.js';
import type { Services, Workspace } from '../../environment/sandboxes.js';
import { DEFAULT_CHECKS, type Stream } from '../../manifest/manifest.js';
import { defaultSandbox } from '../../manifest/resolver.js';
import type { ArchiveEntry } from '../../sandbox/archive.js';
import type { ContainerLimits } from '../../sandbox/docker/container-config.js';
import type { Layer } from '../../sandbox/provider.js';
import type { Snapshot } from '../../workspace/snapshot.js';
import type { Task } from './tasks.js';

export const TESTBED = '/testbed';
const SETUP_TIMEOUT_MS = 1_800_000;

/** One instance's project, wherever it comes from. Each form of it is made when it is asked for. */
export interface Testbed {
  /** For the agent: the project without its history. */
  workspace(): Promise<Workspace>;
  /** For the tests: a git checkout at /testbed, once `script` has run. */
  checkout(): Promise<Checkout>;
  /** Any layer that holds the runner. */
  runnerLayer(): Promise<Layer>;
}

export interface Checkout {
  image: string;
  env: Record<string, string>;
  pathPrefix: string[];
  files: ArchiveEntry[];
  script?: string;
}

/** A stream that owns the whole project, with no network, no verify and no checks. */
export function testbedStream(
  { id, confinement }: Pick<Task, 'id' | 'confinement'>,
  overrides: Partial<Stream> = {},
): Stream {
  const sandbox = { ...defaultSandbox(), cpus: 2, memoryBytes: 4 * 1024 ** 3, pids: 2048 };
  return {
    id,
    name: id,
    deps: [],
    owns: ['**'],
    reads: [],
    commands: [],
    setup: [],
    verify: [],
    checks: { ...DEFAULT_CHECKS, parse: false },
    approval: { plan: false, diff: false, paths: [] },
    timeoutMs: Math.min(SETUP_TIMEOUT_MS, confinement?.timeoutMs ?? Infinity),
    budget: {},
    sandbox: { ...sandbox, ...confined(sandbox, confinement) },
    maxRetries: 0,
    retryDelayMs: 0,
    retryBackoff: 1,
    continueOnError: false,
    ...overrides,
  };
}

export function confined(limits: ContainerLimits, most: ContainerLimits = limits): ContainerLimits {
  return {
    cpus: Math.min(limits.cpus, most.cpus),
    memoryBytes: Math.min(limits.memoryBytes, most.memoryBytes),
    pids: Math.min(limits.pids, most.pids),
    diskBytes: Math.min(limits.diskBytes, most.diskBytes),
  };
}

/** The files of the task's commit, or none where its project is in the image. */
export function taskSnapshot({ blobs, env }: Pick<Services, 'blobs' | 'env'>, task: Task): Snapshot {
  const scanned = join(cacheDirectory(env), `scanned-${digestOf(task.project).slice(0, 16)}`);
  return storedSnapshot(task.commit?.tree ?? new Map(), blobs, scanned);
}
