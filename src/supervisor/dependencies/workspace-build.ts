import { posix } from 'node:path';
import { remember } from '../memoize.js';
import type { DependencyPlan, ProjectFiles } from './dependency-plan.js';
import { dependenciesOf, type NodePackage } from './node-packages.js';
import { fields, strings } from './project-files.js';
import { inFolder } from './shell-commands.js';

/**
 * The builds that a project's checks cannot do without: that of a package which another imports by files that are
 * not in the project, and that which a package's own test script starts with. `packages` are in the order of their
 * dependencies, and the root is the last.
 */
export function detectBuild(project: ProjectFiles, packages: NodePackage[], manager: string): string[] {
  const root = packages.at(-1)!;
  const imported = new Set(packages.flatMap((each) => Object.keys(dependenciesOf(each))));
  const hasScript = ({ json }: NodePackage): boolean => typeof fields(json.scripts).build === 'string';
  const isNeeded = (each: NodePackage): boolean =>
    (imported.has(String(each.json.name)) && entryPointsOf(each).some((path) => !isSource(project, path))) ||
    buildsBeforeTests(each, packages.length === 1 || each !== root);
  const needed = packages.filter(isNeeded);
  // Without a script of its own, a package is built from the root, as with `tsc --build`.
  const built = needed.every(hasScript) || !hasScript(root) ? needed.filter(hasScript) : [root];
  return built.map(({ folder }) => inFolder(folder, `${manager} run build`));
}

/** By each package's folder, the folders of those that depend on it, however indirectly. */
export function dependentsOf(packages: NodePackage[]): DependencyPlan['dependents'] {
  const importers = new Map<string, NodePackage[]>();
  for (const each of packages)
    for (const name of Object.keys(dependenciesOf(each))) remember(importers, name, () => []).push(each);
  return new Map(
    packages.map((changed) => {
      const reached = new Set([changed]);
      for (const { json } of reached)
        for (const other of importers.get(String(json.name)) ?? []) reached.add(other);
      return [changed.folder, [...reached].slice(1).map(({ folder }) => folder)];
    }),
  );
}

/** The detected tests start the test runner itself, and so would skip what the script does first. */
function buildsBeforeTests({ json }: NodePackage, runsOwnTests: boolean): boolean {
  const { pretest, test } = fields(json.scripts);
  return (
    runsOwnTests &&
    strings([pretest, test]).some((script) => /\b(npm|pnpm|yarn)( run)? build($|[\s;&])/.test(script))
  );
}

function entryPointsOf({ folder, json }: NodePackage): string[] {
  const targets = (value: unknown): string[] =>
    typeof value === 'string' ? [value] : Object.values(fields(value)).flatMap(targets);
  return [json.main, json.module, json.types, json.exports, json.bin]
    .flatMap(targets)
    .map((path) => posix.join(folder, path));
}

/** An entry point may leave out its extension, name a folder, or hold a wildcard. */
function isSource({ tree }: ProjectFiles, entryPoint: string): boolean {
  if (tree.has(entryPoint)) return true;
  const start = entryPoint.split('*', 1)[0]!;
  return [...tree.keys()].some((path) => path.startsWith(start));
}
