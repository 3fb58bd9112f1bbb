import { posix } from 'node:path';
import type { ProjectFiles } from './dependency-plan.js';
import { copyInto, readText, withoutUrlCredentials } from './project-files.js';

const PURPOSE = '(base|common|main|dev|develop|development|test|tests|testing)';
const WANTED = new RegExp(
  `^(requirements([-_./]${PURPOSE})?|${PURPOSE}[-_]requirements|tests?/requirements)\\.txt$`,
);

export interface Requirements {
  /** The files to install from, relative to the project's folder. */
  entries: string[];
  /** Those files and all that they include. */
  files: Map<string, Buffer>;
  /** Lines such as `-e .[test]`, which need the source and so are taken out. */
  localProjects: string[];
}

/** Files for documentation, production and the like are left out: they often conflict, and tests do not need them. */
export async function readRequirements(project: ProjectFiles, folder: string): Promise<Requirements> {
  const prefix = folder === '.' ? '' : `${folder}/`;
  const names = [...project.tree.keys()]
    .filter((path) => path.includes('requirements') && path.startsWith(prefix))
    .map((path) => path.slice(prefix.length));
  const entries = names.filter((name) => WANTED.test(name)).sort();
  const files = new Map<string, Buffer>();
  const localProjects = new Set<string>();
  let packages = 0;

  const queue = new Set(entries.map((name) => prefix + name));
  for (const path of queue) {
    const text = await readText(project, path);
    if (text === undefined) continue;
    const kept: string[] = [];
    for (const written of text.replace(/\\\r?\n/g, ' ').split(/\r?\n/)) {
      const line = written.replace(/(^|\s)#.*/, '').trim();
      const beside = (name: string): string => posix.join(posix.dirname(path), name);
      const included = /^(?:-[rc]|--requirement|--constraint)[\s=]*(\S+)/.exec(line)?.[1];
      const links = /^(?:-f|--find-links)[\s=]*(\S+)/.exec(line)?.[1];
      const local =
        /^(?:(?:-e|--editable)[\s=]*)?(?:file:)?(\.\S*|\w[\w.-]*(?:\/\S*|\.whl))(?:\s*;.*)?$/.exec(line)?.[1];
      if (included) queue.add(beside(included));
      else if (links)
        for (const place of [beside(links), prefix + links])
          await copyInto(files, project, posix.normalize(place));
      else if (local && !project.tree.has(posix.join(folder, local))) {
        localProjects.add(local.replace(/#.*/, ''));
        continue;
      } else if (local) await copyInto(files, project, posix.join(folder, local));
      if (/^([^-]|-e|--editable)/.test(line) || included?.includes('://')) packages++;
      if (line) kept.push(withoutUrlCredentials(line));
    }
    files.set(path, Buffer.from(`${kept.join('\n')}\n`));
  }
  return { entries: packages > 0 ? entries : [], files, localProjects: [...localProjects] };
}
