import { isUtf8 } from 'node:buffer';
import { UsageError } from '../errors.js';
import { printableLine } from '../terminal-text.js';
import { hostGit } from '../workspace/host-git.js';

export interface FixCommit {
  repoPath: string;
  sha: string;
  parent: string;
  message: string;
  /** Against the first parent. */
  changes: { path: string; isDeleted: boolean; diff: string }[];
  /** The root's package.json as of this commit, or nothing. */
  packageJson: string;
}

/** Uses only git's plumbing, which starts no program that the repository names. */
export async function readFixCommit(root: string, revision: string): Promise<FixCommit> {
  const git = async (args: string[], input?: string): Promise<Buffer> => {
    const output = await hostGit(root, '.', args, input);
    if (output) return output;
    throw new UsageError(
      `${printableLine(root)} is not in a git repository, or git is missing. Give -C a repository.`,
    );
  };
  const find = async (name: string): Promise<string | undefined> =>
    /^([0-9a-f]{40,64}) (?:commit|blob) \d+\n$/.exec(
      String(await git(['cat-file', '--batch-check'], `${name}\n`)),
    )?.[1];
  const refusal = (cause: string): UsageError => new UsageError(`"${printableLine(revision)}" ${cause}`);

  const repoPath = String(await git(['rev-parse', '--show-toplevel'])).replace(/\n$/, '');
  const sha = await find(`${revision}^{commit}`);
  if (!sha) throw refusal('names no commit here. Pick one from `git log`.');
  const parent = await find(`${sha}^`);
  if (!parent) throw refusal('has no parent here. Pick a later commit, or deepen a shallow clone.');

  const diffTree = [
    'diff-tree',
    '-r',
    '--no-renames',
    '--no-ext-diff',
    '--no-textconv',
    '--ignore-submodules',
  ];
  const patch = await git([...diffTree, '-p', '--binary', parent, sha]);
  if (!isUtf8(patch))
    throw refusal('changes text that is not UTF-8, which a data set cannot hold. Pick another.');
  const diffs = String(patch).split(/(?<=\n)(?=diff --git )/);
  const listing = String(await git([...diffTree, '--name-status', '-z', parent, sha]));
  const changes = [...listing.matchAll(/(\w)\0([^\0]+)\0/g)].map(([, status, path]) => ({
    path: path!,
    isDeleted: status === 'D',
    // A file that becomes a link, or the reverse, is written as a deletion and a creation.
    diff: diffs.splice(0, status === 'T' ? 2 : 1).join(''),
  }));

  const text = String(await git(['cat-file', 'commit', sha]));
  const packageBlob = await find(`${sha}:package.json`);
  return {
    repoPath,
    sha,
    parent,
    message: text.slice(text.indexOf('\n\n')).trim(),
    changes,
    packageJson: packageBlob ? String(await git(['cat-file', 'blob', packageBlob])) : '',
  };
}
