import {
  chmodSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  symlinkSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { BlobStore } from '../../../src/workspace/blob-store.js';
import { takeSnapshot } from '../../../src/workspace/snapshot.js';
import { diffTrees } from '../../../src/workspace/tree.js';
import { tempProject } from '../../support/temp-project.js';

export const link = (target) => ({ type: 'symlink', content: target });
export const executable = (content) => ({ type: 'executable', content });
const specOf = (file) => (file.type ? file : { type: 'file', content: file });

/** Files as `onDisk` describes them. */
export function described(files) {
  const result = {};
  for (const [path, file] of Object.entries(files)) {
    const { type, content } = specOf(file);
    result[path] = `${type} ${Buffer.from(content).toString('latin1')}`;
    for (let folder = dirname(path); folder !== '.'; folder = dirname(folder)) result[folder] = 'folder';
  }
  return result;
}

/** All that is in a folder, except for `.git` and `.orchex` at its top. */
export function onDisk(root, prefix = '') {
  const result = {};
  for (const name of readdirSync(`${root}/${prefix}`)) {
    const path = prefix + name;
    if (path === '.git' || path === '.orchex') continue;
    const file = `${root}/${path}`;
    const stats = lstatSync(file);
    if (stats.isDirectory()) Object.assign(result, { [path]: 'folder' }, onDisk(root, `${path}/`));
    else if (stats.isSymbolicLink()) result[path] = `symlink ${readlinkSync(file, 'latin1')}`;
    else result[path] = `${stats.mode & 0o100 ? 'executable' : 'file'} ${readFileSync(file, 'latin1')}`;
  }
  return result;
}

/** A project, and a blob store outside it. */
export function workbench(files = {}, options = {}) {
  const project = tempProject({}, options);
  const outside = tempProject();
  const blobs = new BlobStore(outside.path('blobs'));
  const put = (more) => {
    for (const [path, file] of Object.entries(more)) {
      const { type, content } = specOf(file);
      mkdirSync(dirname(project.path(path)), { recursive: true });
      if (type === 'symlink') symlinkSync(content, project.path(path));
      else project.write(path, content);
      if (type === 'executable') chmodSync(project.path(path), 0o755);
    }
  };
  const treeOf = async (contents) => {
    const tree = new Map();
    for (const [path, file] of Object.entries(contents)) {
      const { type, content } = specOf(file);
      tree.set(path, { type, ...(await blobs.add(Buffer.from(content))) });
    }
    return tree;
  };
  const snapshot = ({ root = project.root, ...settings } = {}) =>
    takeSnapshot(root, {
      include: [],
      hide: [],
      owns: [],
      blobs,
      cacheDirectory: outside.path('cache'),
      ...settings,
    });
  put(files);
  return {
    ...project,
    outside,
    blobs,
    put,
    treeOf,
    snapshot,
    paths: async (settings) => [...(await snapshot(settings)).tree.keys()],
    artifactTo: async (after, before = files) => diffTrees(await treeOf(before), await treeOf(after)),
    landing: {
      blobs,
      journalDirectory: project.path('.orchex/journal'),
      permissionsFile: project.path('.orchex/permissions.json'),
      id: 'stream',
    },
    [Symbol.dispose]() {
      project[Symbol.dispose]();
      outside[Symbol.dispose]();
    },
  };
}

/** Every kind of change at once. */
export const OLD = {
  'edited.txt': 'old\n',
  'gone/deep/file': 'gone\n',
  'kept.txt': 'kept\n',
  link: link('kept.txt'),
  'run.sh': 'echo\n',
  'to-file/inner/file': 'inner\n',
  'to-folder': 'file\n',
};
export const NEW = {
  'edited.txt': 'new\n',
  'kept.txt': 'kept\n',
  link: link('edited.txt'),
  'made/deep/file': 'made\n',
  'run.sh': executable('echo\n'),
  'to-file': 'file now\n',
  'to-folder/file': 'inside now\n',
};
