import type { FileEntry } from '../protocol/file-entry.js';
import { foldersOf } from '../protocol/path-pattern.js';
import { bareRepositoryProblems } from './bare-repository.js';
import type { Problem } from './change-shape.js';
import { foldPath } from './hidden-paths.js';
import { applyChanges, type Artifact, parentFolders, type Tree, visitNear } from './tree.js';

/** What keeps the resulting tree from being written safely, and alike, on every file system. */
export function layoutProblems(artifact: Artifact, tree: Tree): Problem[] {
  const base = surroundingsOf(artifact, tree);
  const result = applyChanges(base, artifact);
  const folders = foldersOf(result.keys());
  const baseFolders = foldersOf(base.keys());
  const spellings = new Map<string, string[]>();
  for (const path of [...result.keys(), ...folders]) {
    const folded = foldPath(path);
    if (!spellings.get(folded)?.push(path)) spellings.set(folded, [path]);
  }

  const reasonAgainstNew = (path: string): string | undefined => {
    if (folders.has(path)) return 'would be both a file and a folder';
    const parents = parentFolders(path);
    const blocker = parents.find((parent) => result.has(parent));
    if (blocker !== undefined)
      return `lies behind the ${result.get(blocker)?.type === 'symlink' ? 'link' : 'file'} ${blocker}`;
    for (const name of [...parents.filter((parent) => !baseFolders.has(parent)), path]) {
      const twin = spellings.get(foldPath(name))?.find((other) => other !== name);
      if (twin !== undefined)
        return `clashes with ${twin} where letter case or Unicode form is not told apart`;
    }
    return undefined;
  };

  const problems = bareRepositoryProblems(artifact, (path) => {
    const found = spellings.get(foldPath(path));
    return found && (found.some((spelling) => result.has(spelling)) ? 'file' : 'folder');
  });
  for (const { path, after } of artifact) {
    const reason = after && !base.has(path) && reasonAgainstNew(path);
    if (reason) problems.push({ path, reason });
  }
  return problems;
}

/** The files beside the changes and beside their parents, in any spelling, and enough others to keep every folder. */
function surroundingsOf(artifact: Artifact, tree: Tree): Tree {
  const parents = new Set(['', ...artifact.flatMap(({ path }) => parentFolders(path))].map(foldPath));
  const near = new Map<string, FileEntry>();
  visitNear(
    tree,
    (folder) => parents.has(foldPath(folder)),
    (path, entry) => near.set(path, entry),
  );
  return near;
}
