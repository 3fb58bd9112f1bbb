import { expandBraces, matchPaths, type PathMatcher } from './path-pattern.js';

/** Files and folders that run on a developer's or CI's machine unasked. A wildcard never covers them. */
const AUTORUN_NAMES = new Set([
  '.github',
  '.gitea',
  '.forgejo',
  '.gitlab',
  '.gitlab-ci.yml',
  '.circleci',
  '.buildkite',
  '.travis.yml',
  '.drone.yml',
  'jenkinsfile',
  'azure-pipelines.yml',
  'bitbucket-pipelines.yml',
  '.husky',
  '.githooks',
  '.pre-commit-config.yaml',
  'lefthook.yml',
  '.lefthook.yml',
  '.gitmodules',
  '.gitattributes',
  '.vscode',
  '.idea',
  '.zed',
  '.devcontainer',
  '.devcontainer.json',
  '.claude',
  '.cursor',
  '.mcp.json',
  '.envrc',
  'mise.toml',
  '.mise.toml',
  '.npmrc',
  '.yarnrc',
  '.yarnrc.yml',
  '.pnpmfile.cjs',
  '.cargo',
]);

export interface Ownership {
  owns(path: string): boolean;
  /** Whether the patterns cover the folder whole. It may still hold autorun files that are not owned. */
  ownsFolder(this: void, folder: string): boolean;
  reachesInto(folder: string): boolean;
}

/** The one rule that the kernel's permissions, the runner's scan and the gate all follow. */
export function ownershipOf(patterns: readonly string[]): Ownership {
  const alternatives = patterns.flatMap(expandBraces);
  const all = matchPaths(alternatives);
  const byAutorunName = new Map<string, PathMatcher>();
  const matcherFor = (path: string): PathMatcher => {
    const name = autorunName(path);
    if (name === undefined) return all;
    const naming =
      byAutorunName.get(name) ??
      matchPaths(alternatives.filter((pattern) => pattern.split('/').includes(name)));
    byAutorunName.set(name, naming);
    return naming;
  };
  const ownsFolder = (folder: string): boolean =>
    all.coversFolder(folder) && !isReservedPath(folder) && matcherFor(folder).coversFolder(folder);
  // Paths come folder by folder. In a folder that is owned whole, only a file's name can make an exception.
  let last: { folder: string; isWhole: boolean } | undefined;
  function isInWholeFolder(path: string): boolean {
    const slash = path.lastIndexOf('/');
    if (slash <= 0) return false;
    const [folder, name] = [path.slice(0, slash), path.slice(slash + 1)];
    if (folder !== last?.folder) last = { folder, isWhole: ownsFolder(folder) };
    return last.isWhole && !isReservedPath(name) && autorunName(name) === undefined;
  }
  return {
    owns: (path) =>
      isInWholeFolder(path) || (all.matches(path) && !isReservedPath(path) && matcherFor(path).matches(path)),
    ownsFolder,
    reachesInto: (folder) => all.reachesInto(folder) && !isReservedPath(folder),
  };
}

/** For a benchmark's task, whose result never lands on anyone's machine: all but the paths that match. */
export function ownershipExcept(patterns: readonly string[]): Ownership {
  const excepted = matchPaths(patterns);
  return {
    owns: (path) => !excepted.matches(path),
    ownsFolder: (folder) => !excepted.coversFolder(folder),
    reachesInto: (folder) => !isReservedPath(folder),
  };
}

/** Whether the path is in `.git` or `.orchex`, at any depth and in any spelling. No stream can own it. */
export function isReservedPath(path: string): boolean {
  return path.split(/[/\\]/).some((name) => /^(\.git|\.orchex|git~1|orchex~1)$/.test(foldName(name)));
}

/** The first name on the path that marks a file that runs unasked. */
export function autorunName(path: string): string | undefined {
  return path.split('/').find((name) => AUTORUN_NAMES.has(foldName(name)));
}

/** A name as the most forgiving file system reads it: HFS+ drops invisible marks, NTFS trailing dots and streams. */
function foldName(name: string): string {
  if (/^[\w-][\w.-]*\w$/.test(name)) return name.toLowerCase();
  return name
    .normalize('NFKC')
    .replace(/\p{Cf}/gu, '')
    .replace(/:.*$/s, '')
    .replace(/(?<![. ])[. ]+$/, '')
    .toLowerCase();
}
