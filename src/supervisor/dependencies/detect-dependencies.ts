import { parentFolders, type Tree } from '../../workspace/tree.js';
import type { DependencyPlan, ProjectFiles } from './dependency-plan.js';
import { planNode } from './plan-node.js';
import { planPython } from './plan-python.js';

const ECOSYSTEMS = [
  { plan: planNode, marker: /(^|\/)package\.json$/ },
  { plan: planPython, marker: /(^|\/)(pyproject\.toml|setup\.py|setup\.cfg|requirements[^/]*\.txt)$/ },
];
const MAX_DEPTH = 2;
const NOT_A_PROJECT =
  /(^|\/)(\.[^/]*|_*(fixtures?|examples?|samples?|demos?|templates?|tests?|testdata|e2e|docs?|bench|benchmarks?|vendor|third[-_]party|node_modules)_*|[^/]*[-_](fixtures|examples))(\/|$)/i;

/** How to install what the project depends on. Nothing, if it depends on nothing. */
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
async function planEcosystem(
  project: ProjectFiles,
  { plan, marker }: (typeof ECOSYSTEMS)[number],
): Promise<DependencyPlan[]> {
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
