import { posix } from 'node:path';
import type { Stream } from '../../manifest/manifest.js';
import { ownershipOf } from '../../protocol/ownership.js';
import { foldersAbove } from '../../verify/detect/project.js';
import { type Tree, visitNear } from '../../workspace/tree.js';
import { ALL_LOCKFILES } from './node-manager.js';

const PACKAGE_FILE =
  /(^|\/)(package\.json|pyproject\.toml|setup\.py|setup\.cfg|requirements([^/]*|\/[^/]+)\.txt)$/;

/** A file that lists dependencies. */
export interface PackageFile {
  path: string;
  /** The preset of `network.allow` that opens its registry. */
  registry: 'npm' | 'pypi';
  /** The lockfile that has to change with it, if the stream does not own that. */
  unownedLockfile?: string;
}

export function ownedPackageFiles({ owns: patterns }: Pick<Stream, 'owns'>, tree: Tree): PackageFile[] {
  const { owns, reachesInto } = ownershipOf(patterns);
  const files: PackageFile[] = [];
  visitNear(tree, reachesInto, (path) => {
    if (!PACKAGE_FILE.test(path) || !owns(path)) return;
    const name = posix.basename(path);
    const lockNames = name === 'package.json' ? ALL_LOCKFILES : name === 'pyproject.toml' ? ['uv.lock'] : [];
    const lockfile = foldersAbove(path)
      .flatMap((folder) => lockNames.map((lockName) => folder + lockName))
      .find((candidate) => tree.has(candidate));
    files.push({
      path,
      registry: name === 'package.json' ? 'npm' : 'pypi',
      unownedLockfile: lockfile !== undefined && !owns(lockfile) ? lockfile : undefined,
    });
  });
  return files;
}
