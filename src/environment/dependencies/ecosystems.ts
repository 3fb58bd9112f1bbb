import { posix } from 'node:path';
import type { Stream } from '../../manifest/manifest.js';
import { ownershipOf } from '../../protocol/ownership.js';
import { foldersAbove, parentFolders, type Tree, visitNear } from '../../workspace/tree.js';
import { nodeEcosystem } from './node.js';
import type { DependencyPlan, Ecosystem, ProjectReader } from './plan.js';
import { pythonEcosystem } from './python.js';

const ECOSYSTEMS: Ecosystem[] = [nodeEcosystem, pythonEcosystem];

const MAX_DEPTH = 2;
const NOT_A_PROJECT =
  /(^|\/)(\.[^/]*|_*(fixtures?|examples?|samples?|demos?|templates?|tests?|testdata|e2e|docs?|bench|benchmarks?|vendor|third[-_]party|node_modules)_*|[^/]*[-_](fixtures|examples))(\/|$)/i;

/** A file that lists dependencies. */
export interface PackageFile {
  path: string;
  registry: Ecosystem['registry'];
  /** The lockfile that has to change with it, if the stream does not own that. */
  unownedLockfile?: string;
}

/** How to install what the project depends on. Returns `undefined` if it depends on nothing. */
export async function detectDependencies(
  tree: Tree,
  read: (path: string) => Promise<Buffer>,
): Promise<DependencyPlan | undefined> {
  const project = { tree, read };
  const plans: DependencyPlan[] = [];
  for (const ecosystem of ECOSYSTEMS) plans.push(...(await planEcosystem(project, ecosystem)));
  if (plans.length === 0) return undefined;
  const all = (key: 'install' | 'finish' | 'build' | 'pathPrefix' | 'warnings'): string[] => [
    ...new Set(plans.flatMap((plan) => plan[key])),
  ];
  return {
    files: new Map(plans.flatMap((plan) => [...plan.files]).sort(([a], [b]) => (a < b ? -1 : 1))),
    install: all('install'),
    finish: all('finish'),
    build: all('build'),
    dependents: new Map(plans.flatMap((plan) => [...plan.dependents])),
    env: Object.fromEntries(plans.flatMap((plan) => Object.entries(plan.env))),
    pathPrefix: all('pathPrefix'),
    warnings: all('warnings'),
  };
}

/** The project at the root, or else the outermost ones in folders such as `frontend/` and `apps/api/`. */
async function planEcosystem(project: ProjectReader, { plan, marker }: Ecosystem): Promise<DependencyPlan[]> {
  const atRoot = await plan(project, '.');
  // A root that only has scripts may well have its packages in folders below.
  if (atRoot?.install.length) return [atRoot];
  const folders = new Set<string>();
  for (const path of project.tree.keys()) {
    const folder = marker.test(path) ? parentFolders(path).at(-1) : undefined;
    if (folder && folder.split('/').length <= MAX_DEPTH && !NOT_A_PROJECT.test(folder)) folders.add(folder);
  }
  const plans = new Map<string, DependencyPlan>();
  for (const folder of [...folders].sort()) {
    const found = parentFolders(folder).some((parent) => plans.get(parent)?.install.length)
      ? undefined
      : await plan(project, folder);
    if (found) plans.set(folder, found);
  }
  return [...plans.values(), ...(atRoot ? [atRoot] : [])];
}

export function ownedPackageFiles({ owns: patterns }: Pick<Stream, 'owns'>, tree: Tree): PackageFile[] {
  const { owns, reachesInto } = ownershipOf(patterns);
  const files: PackageFile[] = [];
  visitNear(tree, reachesInto, (path) => {
    const ecosystem = ECOSYSTEMS.find(({ packageFile }) => packageFile.test(path));
    if (!ecosystem || !owns(path)) return;
    const lockNames = ecosystem.lockfilesOf(posix.basename(path));
    const lockfile = foldersAbove(path)
      .flatMap((folder) => lockNames.map((lockName) => folder + lockName))
      .find((candidate) => tree.has(candidate));
    files.push({
      path,
      registry: ecosystem.registry,
      unownedLockfile: lockfile !== undefined && !owns(lockfile) ? lockfile : undefined,
    });
  });
  return files;
}
