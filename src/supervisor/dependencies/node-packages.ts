import { posix } from 'node:path';
import { matchPaths } from '../../protocol/path-pattern.js';
import type { ProjectFiles } from './dependency-plan.js';
import { fields, readParsed, strings } from './project-files.js';

export interface NodePackage {
  folder: string;
  json: Record<string, unknown>;
}

/** A later kind overrides an earlier one. */
export const DEPENDENCY_KINDS = [
  'peerDependencies',
  'optionalDependencies',
  'devDependencies',
  'dependencies',
];

export function dependenciesOf({ json }: NodePackage): Record<string, unknown> {
  return Object.fromEntries(DEPENDENCY_KINDS.flatMap((kind) => Object.entries(fields(json[kind]))));
}

export async function readPackage(project: ProjectFiles, folder: string): Promise<NodePackage> {
  return { folder, json: await readParsed(project, posix.join(folder, 'package.json'), JSON.parse) };
}

/** The workspaces of `root`, each after those that it depends on. */
export async function readWorkspaces(
  project: ProjectFiles,
  root: NodePackage,
  pnpmPackages: unknown,
): Promise<NodePackage[]> {
  const { workspaces } = root.json;
  const patterns = strings(
    pnpmPackages ?? (Array.isArray(workspaces) ? workspaces : fields(workspaces).packages),
  );
  const toFile = (pattern: string): string =>
    posix.join(root.folder, pattern.replace(/^!/, ''), 'package.json');
  const included = matchPaths(patterns.filter((pattern) => !pattern.startsWith('!')).map(toFile));
  const excluded = matchPaths(
    [...patterns.filter((pattern) => pattern.startsWith('!')), '.', '**/node_modules/**'].map(toFile),
  );
  const paths = [...project.tree.keys()].filter(
    (path) => path.endsWith('/package.json') && included.matches(path) && !excluded.matches(path),
  );
  const packages: NodePackage[] = [];
  for (const path of paths.sort()) packages.push(await readPackage(project, posix.dirname(path)));

  const byName = new Map(packages.map((each) => [each.json.name, each]));
  const seen = new Set<NodePackage>();
  const visit = (each: NodePackage | undefined): NodePackage[] => {
    if (!each || seen.has(each)) return [];
    seen.add(each);
    return [...Object.keys(dependenciesOf(each)).flatMap((name) => visit(byName.get(name))), each];
  };
  return packages.flatMap(visit);
}
