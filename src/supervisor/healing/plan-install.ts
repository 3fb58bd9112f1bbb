import { posix } from 'node:path';
import { StreamError } from '../../errors.js';
import { ownershipOf } from '../../protocol/ownership.js';
import { shellQuote } from '../../protocol/shell-quote.js';
import { missingPackages } from '../../verify/classify/missing-packages.js';
import type { ProjectFiles } from '../dependencies/dependency-plan.js';
import { ALL_LOCKFILES, chooseNodeManager } from '../dependencies/node-manager.js';
import { ownedPackageFiles } from '../dependencies/package-files.js';
import { readParsed } from '../dependencies/project-files.js';
import { inFolder } from '../dependencies/shell-commands.js';
import type { RepairCase } from './repair-case.js';

export interface InstallPlan {
  commands: string[];
  /** For the brief: what is installed, and why the rest is not. */
  notes: string[];
}

const MAX_PACKAGES = 10;
const ECOSYSTEMS = {
  npm: { file: 'package.json', command: addToPackageJson },
  pip: { file: 'requirements.txt', command: addToRequirements },
};

export async function planInstall(
  { stream, output, files, suspects }: RepairCase,
  project: ProjectFiles,
  strategies: readonly string[],
): Promise<InstallPlan> {
  const { owns } = ownershipOf(stream.owns);
  const plan: InstallPlan = { commands: [], notes: [] };
  const missing = missingPackages(output);
  for (const [manager, { file, command }] of Object.entries(ECOSYSTEMS)) {
    const names = missing
      .filter((each) => each.manager === manager)
      .map(({ name }) => name)
      .slice(0, MAX_PACKAGES);
    if (names.length === 0) continue;
    const [path = file] = files.above(suspects, [file]);
    const { unownedLockfile } =
      ownedPackageFiles(stream, project.tree).find((each) => each.path === path) ?? {};
    const refuse = (reason: string): unknown =>
      plan.notes.push(
        `Not installed: ${names.join(', ')}, because ${reason}. Use what the project already has.`,
      );
    if (!strategies.includes('install_dependencies')) refuse('the install_dependencies strategy is off');
    else if (!owns(path)) refuse(`you do not own ${path}`);
    else if (unownedLockfile) refuse(`you do not own ${unownedLockfile}`);
    else if (!files.has(path)) refuse(`the project has no ${file}`);
    else
      try {
        const folder = posix.dirname(path);
        for (const name of names) {
          const install = inFolder(folder, await command(shellQuote(name), folder, project));
          // The package may not exist at all, and then the fix stream still has to run, to do without it.
          plan.commands.push(`${install} || echo ${shellQuote(`Could not install ${name}.`)} >&2`);
        }
        plan.notes.push(
          `An install was run for you: ${names.join(', ')}. Keep what it added to ${path}. ` +
            'A package that is not listed there could not be installed, so do without it.',
        );
      } catch (error) {
        if (!(error instanceof StreamError)) throw error;
        refuse(`${path} is not valid`);
      }
  }
  return plan;
}

async function addToPackageJson(name: string, folder: string, project: ProjectFiles): Promise<string> {
  // In a workspace, the lockfile and so the choice of manager are further up.
  let root = folder;
  const isRoot = (): boolean => ALL_LOCKFILES.some((file) => project.tree.has(posix.join(root, file)));
  while (root !== '.' && !isRoot()) root = posix.dirname(root);
  const isLocked = isRoot();
  if (!isLocked) root = folder;
  const packageJson = await readParsed(project, posix.join(root, 'package.json'), JSON.parse);
  const manager = await chooseNodeManager(project, root, packageJson);
  // Nobody has reviewed these packages, so their install scripts do not run.
  if (manager.name === 'npm')
    return `npm install --include=dev --ignore-scripts --no-audit --no-fund ${isLocked ? '' : '--no-package-lock '}${name}`;
  if (manager.name === 'pnpm') return `pnpm add --ignore-scripts --ignore-workspace-root-check ${name}`;
  return 'YARN_GLOBAL_FOLDER' in manager.env
    ? `yarn add --mode=skip-build ${name}`
    : `yarn add --ignore-scripts --ignore-workspace-root-check --non-interactive ${name}`;
}

async function addToRequirements(name: string): Promise<string> {
  return [
    `python3 -m pip install --no-cache-dir --no-input --only-binary :all: ${name}`,
    '{ [ -z "$(tail -c 1 requirements.txt)" ] || echo >> requirements.txt; }',
    `{ grep -qiE ^${name}'([^a-z0-9_.-]|$)' requirements.txt || echo ${name} >> requirements.txt; }`,
  ].join(' && ');
}
