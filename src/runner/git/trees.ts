import { type GitObject, smallObject } from './pack.js';

// Paths and contents here have one character for each byte. Such strings sort as git wants them.

/** By folder, which is empty for the root and otherwise ends in a slash. */
export type Trees = Map<string, { id: string; content: string }>;

/** A file's mode and id, or a folder's. */
export interface TreeEntry {
  mode: number;
  id: string;
}

const FOLDER_MODE = 0o40000;
const RECORD = /(\d+) ([^\0]+)\0(.{20})/gs;

/** Makes the changes, where `undefined` removes a file. Only the folders above a changed file are made again. */
export function updateTrees(trees: Trees, changes: Map<string, TreeEntry | undefined>): void {
  const edits = new Map<string, Map<string, TreeEntry | undefined>>([['', new Map()]]);
  const edit = (path: string, entry: TreeEntry | undefined): void => {
    const folder = path.slice(0, path.lastIndexOf('/', path.length - 2) + 1);
    if (!edits.has(folder)) {
      edits.set(folder, new Map());
      edit(folder, undefined);
    }
    edits.get(folder)!.set(path.slice(folder.length), entry);
  };
  for (const [path, entry] of changes) edit(path, entry);

  // A folder comes after all that are in it.
  for (const folder of [...edits.keys()].sort().reverse()) {
    const entries = new Map([...parse(trees.get(folder)?.content ?? ''), ...edits.get(folder)!]);
    let content = '';
    for (const name of [...entries.keys()].sort()) {
      const entry = entries.get(name);
      if (entry) content += `${entry.mode.toString(8)} ${name.replace('/', '')}\0${entry.id}`;
    }
    if (content === '' && folder !== '') {
      trees.delete(folder);
      continue;
    }
    const { id } = smallObject('tree', Buffer.from(content, 'latin1'));
    trees.set(folder, { id, content });
    if (folder !== '') edit(folder, { mode: FOLDER_MODE, id });
  }
}

export function treeObjects(trees: Trees): GitObject[] {
  return Array.from(trees.values(), ({ id, content }) => ({
    type: 'tree',
    size: content.length,
    id,
    chunks: () => [Buffer.from(content, 'latin1')],
  }));
}

/** A folder's name gets a slash, which is how git sorts it. */
function parse(content: string): [string, TreeEntry][] {
  return Array.from(content.matchAll(RECORD), ([, digits, name, id]) => {
    const mode = Number.parseInt(digits!, 8);
    return [mode === FOLDER_MODE ? `${name}/` : name!, { mode, id: id! }];
  });
}
