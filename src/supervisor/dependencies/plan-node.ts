import { posix } from 'node:path';
import { parse as parseYaml, stringify as stringifyYaml } from 'yaml';
import { type DependencyPlan, emptyPlan, type ProjectFiles } from './dependency-plan.js';
import { leaveOutUnreachable } from './leave-out-unreachable.js';
import { lifecycleCommands, onlyAppliesPatches } from './lifecycle-scripts.js';
import { ALL_LOCKFILES, chooseNodeManager } from './node-manager.js';
import { dependenciesOf, type NodePackage, readPackage, readWorkspaces } from './node-packages.js';
import { copyInto, fields, readParsed, readText, strings, withoutUrlCredentials } from './project-files.js';
import { inFolder, requireTool, withCache } from './shell-commands.js';
import { dependentsOf, detectBuild } from './workspace-build.js';

const INSTALL_INPUTS = [
  ...ALL_LOCKFILES,
  'pnpm-workspace.yaml',
  '.pnpmfile.cjs',
  '.yarn/releases',
  '.yarn/plugins',
  '.yarn/patches',
  '.yarn/cache',
];
/** Logins, and settings that describe the developer's machine. */
const PRIVATE_SETTING =
  /^[^=\s]*(_auth|_password|username|certfile|keyfile)|^"?(key|cert|cafile|(https-)?proxy)\b|\$\{/;
const PRIVATE_YARN_KEY = /^(npmAuth|npmAlwaysAuth|https?(Proxy|KeyFilePath|CertFilePath|CaFilePath))/;
const IGNORES_SCRIPTS = /^\s*(--(install\.)?)?ignore-scripts[\s=]+"?true/m;

type Files = DependencyPlan['files'];

export async function planNode(project: ProjectFiles, folder: string): Promise<DependencyPlan | undefined> {
  const at = (name: string): string => posix.join(folder, name);
  if (!project.tree.has(at('package.json'))) return undefined;
  const root = await readPackage(project, folder);
  const pnpmSettings = await readParsed(project, at('pnpm-workspace.yaml'), parseYaml);
  const workspaces = await readWorkspaces(project, root, pnpmSettings.packages);
  const manager = await chooseNodeManager(project, folder, root.json);

  const packages = [...workspaces, root];
  const plan = {
    ...emptyPlan(),
    env: manager.env,
    build: detectBuild(project, packages, manager.name),
    dependents: dependentsOf(packages),
  };
  await addSettings(plan.files, project, folder);
  const settings = ['.npmrc', '.yarnrc'].map((name) => plan.files.get(at(name))?.toString()).join('\n');
  const runsScripts = !IGNORES_SCRIPTS.test(settings) && pnpmSettings.ignoreScripts !== true;
  if (runsScripts)
    plan.finish = packages.flatMap((each) => lifecycleCommands(each, manager.name, each === root));
  // Even with nothing to install, `pnpm test` needs pnpm, and a fresh checkout runs the install scripts.
  if (!manager.tool && workspaces.length === 0 && Object.keys(dependenciesOf(root)).length === 0)
    return plan.finish.length + plan.build.length > 0 ? { ...plan, files: new Map() } : undefined;
  const linksFolders = manager.name === 'npm' && !/^\s*install-links\s*=\s*true/m.test(settings);
  const local = await addPackages(plan, project, packages, linksFolders);
  const patches = [pnpmSettings, fields(root.json.pnpm)].flatMap((each) =>
    strings(Object.values(fields(each.patchedDependencies))),
  );
  const overridden = localPaths([
    pnpmSettings.overrides,
    fields(root.json.pnpm).overrides,
    root.json.overrides,
    root.json.resolutions,
  ]);
  for (const name of [...INSTALL_INPUTS, ...patches, ...overridden])
    await copyInto(plan.files, project, at(name));
  plan.install.push(requireTool('Node.js and npm', 'command -v npm'));
  if (manager.tool) {
    plan.install.push(withCache(manager.tool.install));
    plan.pathPrefix.push(manager.tool.bin);
  }
  plan.install.push(inFolder(folder, withCache(manager.install)));
  if (!runsScripts) return plan;
  if (onlyAppliesPatches(root)) {
    await copyInto(plan.files, project, at('patches'));
    plan.install.push(inFolder(folder, 'node_modules/.bin/patch-package'));
  }

  // A folder that is copied runs its scripts in the install. One that is linked needs its source for that.
  if (linksFolders)
    plan.finish.unshift(...local.reverse().flatMap((each) => lifecycleCommands(each, manager.name, false)));
  const hasBuiltBins = workspaces.flatMap(binsOf).some((path) => !project.tree.has(path));
  if (manager.name === 'npm' && hasBuiltBins && plan.finish.length > 0)
    plan.finish.push(inFolder(folder, 'npm rebuild --ignore-scripts'));
  return plan;
}

/** Returns the further packages of the project that these depend on by their folders. */
async function addPackages(
  { files, warnings }: DependencyPlan,
  project: ProjectFiles,
  packages: NodePackage[],
  linksFolders: boolean,
): Promise<NodePackage[]> {
  const queue = [...packages];
  const copied: string[] = [];
  for (const each of queue) {
    warnings.push(...leaveOutUnreachable(project, each));
    const { scripts: _scripts, ...json } = each.json;
    files.set(posix.join(each.folder, 'package.json'), Buffer.from(`${JSON.stringify(json, null, 2)}\n`));
    // A command is linked only if its file exists. Its first line does until the snapshot brings the rest.
    for (const path of each === packages.at(-1) ? [] : binsOf(each)) {
      const text = await readText(project, path);
      if (text !== undefined) files.set(path, Buffer.from(`${/^#!.*/.exec(text)?.[0] ?? ''}\n`));
    }
    for (const relative of localPaths([dependenciesOf(each)])) {
      const path = posix.join(each.folder, relative, '.');
      const isPackage = project.tree.has(posix.join(path, 'package.json'));
      if (!isPackage || !linksFolders) copied.push(path);
      if (isPackage && !queue.some(({ folder }) => folder === path))
        queue.push(await readPackage(project, path));
    }
  }
  for (const path of copied) await copyInto(files, project, path);
  return queue.slice(packages.length);
}

/** The tarballs, folders and patches of the project that version specifiers name. */
function localPaths(tables: unknown[]): string[] {
  const specifiers = tables.flatMap((table) => strings(Object.values(fields(table))));
  return specifiers.flatMap(
    (text) => /^(?:file:|portal:|patch:.*#(?:~\/)?|(?=\.\.?\/))(.+?)\/?$/.exec(text)?.[1] ?? [],
  );
}

function binsOf({ folder, json }: NodePackage): string[] {
  const paths = typeof json.bin === 'string' ? [json.bin] : strings(Object.values(fields(json.bin)));
  return paths.map((path) => posix.join(folder, path));
}

async function addSettings(files: Files, project: ProjectFiles, folder: string): Promise<void> {
  const add = (path: string, text: string): unknown =>
    files.set(path, Buffer.from(withoutUrlCredentials(text)));
  for (const path of ['.npmrc', '.yarnrc'].map((name) => posix.join(folder, name))) {
    const lines = (await readText(project, path))?.split(/\r?\n/);
    if (lines)
      add(
        path,
        lines.filter((line) => !PRIVATE_SETTING.test(line.trim()) && !/^\s*[#;]/.test(line)).join('\n'),
      );
  }
  const path = posix.join(folder, '.yarnrc.yml');
  if (!project.tree.has(path)) return;
  const settings = await readParsed(project, path, parseYaml);
  add(
    path,
    stringifyYaml(settings, (key, value: unknown) =>
      PRIVATE_YARN_KEY.test(String(key)) ? undefined : value,
    ),
  );
  for (const release of strings(settings.yarnPath))
    await copyInto(files, project, posix.join(folder, release));
}
