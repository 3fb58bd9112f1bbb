// With `--branch`, artifacts become commits on a new branch, and the working tree is left alone.
import { EnvironmentError, UsageError } from '../core/errors.js';
import type { Artifact } from '../protocol/file-entry.js';
import { type BlobSource, chunksOf } from './blob-store.js';
import { hostGit } from './host-git.js';
import { GIT_MODES } from './patch.js';

export interface NewBranch {
  name: string;
  /** The commit that HEAD was when the run started. */
  base: string;
  /** The path from the repository's top folder to the project. */
  prefix: string;
}

interface Commit {
  message: string;
  artifact: Artifact;
}

/** Checks before any work that the branch can be made. */
export async function planBranch(root: string, name: string): Promise<NewBranch> {
  const base = await askGit(root, 'rev-parse', '--verify', 'HEAD^{commit}');
  if (base === undefined)
    throw new UsageError(
      '--branch needs a git repository with a commit. Commit the project first, or use --dry-run.',
    );
  if (
    name.startsWith('-') ||
    name === 'HEAD' ||
    (await askGit(root, 'check-ref-format', `refs/heads/${name}`)) === undefined
  )
    throw new UsageError(`"${name}" cannot name a git branch.`);
  const existing =
    (await askGit(root, 'for-each-ref', '--format=%(refname:strip=2)', 'refs/heads'))?.split('\n') ?? [];
  const clash = existing.find((other) => `${other}/`.startsWith(`${name}/`) || name.startsWith(`${other}/`));
  if (clash) throw new UsageError(`There is a branch ${clash} already. Choose another name, or delete it.`);
  return { name, base, prefix: (await askGit(root, 'rev-parse', '--show-prefix')) ?? '' };
}

/** Writes objects and one ref through fast-import, which reads no index and runs no hook or filter. */
export async function commitToBranch(
  root: string,
  branch: NewBranch,
  commits: Commit[],
  blobs: BlobSource,
): Promise<void> {
  const committer =
    (await askGit(root, 'var', 'GIT_COMMITTER_IDENT')) ??
    `orchex-sandbox <orchex-sandbox@localhost> ${Math.floor(Date.now() / 1000)} +0000`;
  // With --done, an input that breaks off makes no branch.
  await hostGit(
    root,
    '',
    ['fast-import', '--quiet', '--done'],
    fastImportInput(branch, committer, commits, blobs),
  ).catch((error: unknown) => {
    throw new EnvironmentError(
      `git could not write the branch ${branch.name}. The work is kept: \`orchex-sandbox apply\` lands it.`,
      { cause: error },
    );
  });
}

async function* fastImportInput(
  { name, base, prefix }: NewBranch,
  committer: string,
  commits: Commit[],
  blobs: BlobSource,
): AsyncGenerator<string | Buffer> {
  const quoted = (path: string): string =>
    `"${(prefix + path).replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n')}"`;
  yield `reset refs/heads/${name}\nfrom ${base}\n\n`;
  for (const { message, artifact } of commits) {
    yield `commit refs/heads/${name}\ncommitter ${committer}\ndata ${Buffer.byteLength(message)}\n${message}\n`;
    for (const { path, after } of artifact) if (!after) yield `D ${quoted(path)}\n`;
    for (const { path, after } of artifact) {
      if (!after) continue;
      yield `M ${GIT_MODES[after.type]} inline ${quoted(path)}\ndata ${after.size}\n`;
      yield* chunksOf(blobs.open(after));
      yield '\n';
    }
  }
  yield 'done\n';
}

/** Returns `undefined` if the command fails. */
async function askGit(root: string, ...args: string[]): Promise<string | undefined> {
  return (await hostGit(root, '', args).catch(() => undefined))?.toString().replace(/\n$/, '');
}
