// What stays out of a snapshot: hidden paths, logins, and what `.gitignore` names.
import { posix } from 'node:path';
import type { IgnoreRules } from '../protocol/ignore-rules.js';
import { matchPaths, type PathMatcher } from '../protocol/path-pattern.js';
import { type BlobSource, readBlob } from './blob-store.js';
import { filterTree, type Tree } from './tree.js';

const URL_LOGIN = /(?<=:\/\/)[^\s/@:$]*:[^\s/@$]+@/g;
/** A value that starts with `${` names a variable, and is no secret. */
const LOGIN_LINE =
  /^[^=\n]*(_authToken|_auth|_password|npmAuthToken|npmAuthIdent)"?[ \t]*[=: ][ \t=]*(?!["']?\$\{)[^\s=].*\n?/gm;

const ANY_LOGIN_LINE =
  /^[^=\n]*(?:_authToken|_auth|_password|username|npmAuthToken|npmAuthIdent)"?[ \t]*[=: ].*/gm;

/** Matches what the patterns name and, where that is a folder, all that is in it. */
export function matchWithContents(patterns: readonly string[]): PathMatcher {
  return matchPaths(
    patterns.flatMap((pattern) => (pattern.endsWith('/') ? [pattern] : [pattern, `${pattern}/`])),
  );
}

/** Gives one spelling to paths that differ only in letter case or Unicode form, as some file systems do. */
export function foldPath(path: string): string {
  return /^[ -~]*$/.test(path)
    ? path.toLowerCase()
    : path.normalize('NFD').toUpperCase().toLowerCase().normalize('NFC');
}

/** Whether `hide` covers a file or folder, in any spelling. */
export function hiddenBy(hide: readonly string[]): (path: string) => boolean {
  if (hide.length === 0) return () => false;
  const matcher = matchWithContents(hide.map(foldPath));
  return (path) => {
    const folded = foldPath(path);
    return matcher.matches(folded) || matcher.coversFolder(folded);
  };
}

/** `settings` hold logins among other things that a sandbox needs; `logins` hold little else. */
export function loginFileKind(path: string): 'settings' | 'logins' | undefined {
  if (/(^|\/)\.(npmrc|yarnrc|yarnrc\.yml)$/.test(path)) return 'settings';
  return /(^|\/)([._]netrc|\.pypirc|\.git-credentials)$/.test(path) ? 'logins' : undefined;
}

export function withoutLogins(settings: Buffer): Buffer {
  return Buffer.from(settings.toString('latin1').replace(LOGIN_LINE, '').replace(URL_LOGIN, ''), 'latin1');
}

/** The variables that the project's registry settings take a login from, as in `_authToken=${NPM_TOKEN}`. */
export async function loginVariablesOf(tree: Tree, source: BlobSource): Promise<string[]> {
  const names = new Set<string>();
  for (const [path, entry] of filterTree(tree, (path) => path.endsWith('rc') || path.endsWith('rc.yml'))) {
    if (entry.type === 'symlink' || loginFileKind(path) !== 'settings') continue;
    const logins = (await readBlob(source, entry)).toString().match(ANY_LOGIN_LINE) ?? [];
    for (const [, name] of logins.join('\n').matchAll(/\$\{(\w+)\}/g)) names.add(name!);
  }
  return [...names];
}

/** The tree's `.gitignore` files. Like git, it reads none that is a link. */
export async function ignoreRulesOf(tree: Tree, source: BlobSource): Promise<IgnoreRules[]> {
  const found: IgnoreRules[] = [];
  for (const [path, entry] of filterTree(tree, (path) => path.endsWith('.gitignore'))) {
    if (entry.type === 'symlink') continue;
    const { dir: folder, base } = posix.parse(path);
    if (base === '.gitignore') found.push({ folder, rules: (await readBlob(source, entry)).toString() });
  }
  return found;
}
