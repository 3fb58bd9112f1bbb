// Lists the project in a task's image, and sets the owners by which the kernel protects its tests.
import { execFileSync } from 'node:child_process';
import { chmodSync, lchownSync, readFileSync, type Stats } from 'node:fs';
import { posix } from 'node:path';
import type { Survey, SurveyParams } from '../../protocol/calls.js';
import { GUARD_ID, SHARED_FOLDER_MODE } from '../../protocol/container-layout.js';
import type { IgnoreRules } from '../../protocol/ignore-rules.js';
import { ownershipExcept } from '../../protocol/ownership.js';
import { foldersOf } from '../../protocol/path-pattern.js';
import { describeFile } from '../change-tracker.js';
import { lstatIfPresent } from '../files.js';
import { breakHardLink, visitAll } from '../isolation.js';

export function surveyProject(root: string, env: NodeJS.ProcessEnv, { protects, uid }: SurveyParams): Survey {
  const list = (...options: string[]): string[] =>
    execFileSync('git', ['ls-files', '-z', ...options], { cwd: root, env, maxBuffer: Infinity })
      .toString()
      .split('\0')
      .filter(Boolean);
  const files = list('--recurse-submodules').flatMap((path): Survey['files'] => {
    const stats = lstatIfPresent(`${root}/${path}`);
    return stats?.isFile() || stats?.isSymbolicLink() ? [[path, describeFile(`${root}/${path}`, stats)]] : [];
  });
  const paths = files.map(([path]) => path);
  const ignoreRules = [
    { folder: '', rules: textOf(`${root}/.git/info/exclude`) },
    ...paths.filter((path) => posix.basename(path) === '.gitignore').map((path) => rulesIn(root, path)),
    // What the image's build left untracked is derived too, whether git ignores it or not.
    { folder: '', rules: list('--others', '--directory', '--exclude-standard').map(ruleFor).join('\n') },
  ];
  const { owns } = ownershipExcept(protects);
  if (protects.length > 0 || uid !== 0)
    setOwners(
      root,
      paths.filter((path) => !owns(path)),
      uid,
    );
  return { files, ignoreRules };
}

function textOf(file: string): string {
  return lstatIfPresent(file)?.isFile() ? readFileSync(file, 'utf8') : '';
}

function rulesIn(root: string, path: string): IgnoreRules {
  return { folder: posix.dirname(path).replace(/^\.$/, ''), rules: textOf(`${root}/${path}`) };
}

function ruleFor(path: string): string {
  return `/${path.replace(/[\\*?[ ]/g, '\\$&').replaceAll('\n', '?')}`;
}

/**
 * The agent has no capabilities beside protected files, so it must own all else. Those files go to another user, in
 * sticky folders. Only what differs is set, because any change copies a file out of its lower layer.
 */
function setOwners(root: string, protectedPaths: string[], uid: number): void {
  const files = new Set(protectedPaths);
  const folders = files.size > 0 ? foldersOf(files).add('') : new Set<string>();
  // Collected first, since a folder that is being listed must not change.
  const entries: { file: string; stats: Stats; isProtected: boolean }[] = [];
  visitAll(root, (file, stats, path) => {
    const isProtected = (stats.isDirectory() ? folders : files).has(path);
    if (isProtected || stats.uid !== uid) entries.push({ file, stats, isProtected });
  });
  for (const { file, stats, isProtected } of entries) {
    // Overlayfs flushes each file that it copies up by itself, so making the copy here is faster.
    if (stats.isFile() && (isProtected || stats.nlink === 1)) breakHardLink(file, stats);
    lchownSync(file, isProtected ? GUARD_ID : uid, uid);
    if (isProtected && !stats.isSymbolicLink())
      chmodSync(file, stats.isDirectory() ? SHARED_FOLDER_MODE : stats.mode & 0o100 ? 0o755 : 0o644);
  }
}
