import { execFileSync } from 'node:child_process';
import {
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readlinkSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { CONTAINER } from '../protocol/container-layout.js';
import { codeOf } from '../protocol/error-details.js';
import { removeFile } from './files/transfer.js';
import { walk } from './files/walk.js';

const LOCK = 'orchex-lock';

/**
 * Makes the workspace's one-commit repository. The git shim calls this on git's first use, so a stream that
 * never runs git does not pay for it, and no cached layer holds an old version of any file in a git object.
 */
export function createRepository(root: string, gitProgram: string): void {
  const lock = `${root}/.git/${LOCK}`;
  const ready = `${root}/.git/orchex-ready`;
  while (!tryLock(lock)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20);
  // A failure leaves the lock, which tells the shim that the repository is only half made.
  if (!existsSync(ready)) {
    for (const name of readdirSync(`${root}/.git`))
      if (name !== LOCK) rmSync(`${root}/.git/${name}`, { recursive: true, force: true });
    commitBaseline(root, gitProgram);
    writeFileSync(ready, '');
  }
  removeFile(lock);
}

/** The lock is a link to its holder's pid, since a command's timeout may kill the holder. */
function tryLock(lock: string): boolean {
  try {
    symlinkSync(String(process.pid), lock);
    return true;
  } catch (error) {
    if (codeOf(error) !== 'EEXIST') throw error;
  }
  try {
    process.kill(Number(readlinkSync(lock)), 0);
  } catch (error) {
    if (codeOf(error) === 'ESRCH') removeFile(lock);
    else if (codeOf(error) !== 'ENOENT') throw error;
  }
  return false;
}

function commitBaseline(root: string, gitProgram: string): void {
  const git = (workTree: string, args: string[], paths: string[] = []): string =>
    execFileSync(gitProgram, args, {
      cwd: workTree,
      env: { HOME: CONTAINER.home, PATH: process.env.PATH, GIT_DIR: `${root}/.git`, GIT_WORK_TREE: workTree },
      input: paths.map((path) => `${path}\0`).join(''),
      encoding: 'utf8',
      maxBuffer: Infinity,
      stdio: 'pipe',
    });
  // One uncompressed pack is much quicker to write than an object per file.
  const add = [
    '-c',
    'core.bigFileThreshold=0',
    '-c',
    'pack.compression=0',
    'update-index',
    '--add',
    '--replace',
    '-z',
    '--stdin',
  ];

  git(root, ['init', '--quiet', '--template=']);
  git(root, ['symbolic-ref', 'HEAD', 'refs/heads/main']);
  mkdirSync(`${root}/.git/info`, { recursive: true });
  writeFileSync(`${root}/.git/info/exclude`, 'node_modules/\n__pycache__/\n');

  // Root's files cannot have changed. The writable ones may have, so they come from their copies.
  const listed = git(root, ['ls-files', '-z', '--others', '--exclude-standard']).split('\0');
  git(
    root,
    add,
    listed.filter(
      (path) =>
        path && !path.endsWith('/') && lstatSync(`${root}/${path}`, { throwIfNoEntry: false })?.uid === 0,
    ),
  );
  const copies: string[] = [];
  walk(CONTAINER.baseline, (path, entry) => entry.isDirectory() || !copies.push(path));
  git(CONTAINER.baseline, add, copies);

  const commit = git(root, ['commit-tree', '-m', 'Snapshot', git(root, ['write-tree']).trim()]).trim();
  git(root, ['update-ref', 'HEAD', commit]);
  git(root, ['update-index', '-q', '--refresh']);
}
