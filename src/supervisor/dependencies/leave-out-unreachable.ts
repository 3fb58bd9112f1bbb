import { posix } from 'node:path';
import type { ProjectFiles } from './dependency-plan.js';
import { DEPENDENCY_KINDS, type NodePackage } from './node-packages.js';
import { fields } from './project-files.js';

const LOCAL_SPECIFIER = /^(?:(?:git\+)?file:|link:|portal:|(?=\.\.?\/|~?\/))(.+)$/;
const TARBALL = /\.(tgz|tar|tar\.gz)$/;

/**
 * Takes out the dependencies that exist only on the developer's machine, since one of them would fail the
 * whole install. Returns a warning for each.
 */
export function leaveOutUnreachable(project: ProjectFiles, { folder, json }: NodePackage): string[] {
  const warnings = new Set<string>();
  for (const kind of DEPENDENCY_KINDS) {
    const table = fields(json[kind]);
    for (const [name, specifier] of Object.entries(table)) {
      const remedy = remedyFor(project, folder, String(specifier));
      if (remedy === undefined) continue;
      delete table[name];
      json[kind] = table;
      // The runner brings the API that an agent's own files import.
      if (name !== 'orchex-sandbox')
        warnings.add(
          `${name} (${specifier}) of ${posix.join(folder, 'package.json')} is not installed: ${remedy}`,
        );
    }
  }
  return [...warnings];
}

function remedyFor(project: ProjectFiles, folder: string, specifier: string): string | undefined {
  const target = LOCAL_SPECIFIER.exec(specifier)?.[1];
  if (target === undefined) return undefined;
  const path = posix.join(folder, target);
  if (/^~?\//.test(target) || /^\.\.(\/|$)/.test(path))
    return 'it is outside the project. If a stream needs it, put a copy in the project and depend on that.';
  if (TARBALL.test(path) && !project.tree.has(path))
    return 'the file is missing, git-ignored or hidden. If a stream needs it, list it in `sandbox.include`.';
  return undefined;
}
