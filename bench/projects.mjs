import { randomBytes } from 'node:crypto';
import { appendFileSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { foldersOf } from '../src/protocol/path-pattern.ts';
import { runProgram } from './run-program.mjs';

const FILE_BYTES = 4096;
const FILES_PER_FOLDER = 40;
/** The size of the folder that a stream owns. */
const FILES_PER_AREA = 5000;

/** Elastic's Beats: Go, Python, test data and documentation. */
export const REAL_MODULE = 'github.com/elastic/beats/v7@v7.17.20';

export function generatedPath(index) {
  const [area, part] = [FILES_PER_AREA, FILES_PER_FOLDER].map((size) => Math.floor(index / size));
  return `src/area-${area}/part-${part}/file-${index}.txt`;
}

/** A git repository of text files. They are random, so no cache has seen them. */
export async function generatedProject(root, files) {
  for (let index = 0; index < files; index++) {
    const path = join(root, generatedPath(index));
    if (index % FILES_PER_FOLDER === 0) mkdirSync(dirname(path), { recursive: true });
    const text = randomBytes(FILE_BYTES / 2).toString('hex');
    writeFileSync(path, text.replace(/(.{63})./g, '$1\n'));
  }
  await git(root, 'init', '--initial-branch=main');
  await commit(root);
  return {
    root,
    label: `${files.toLocaleString('en')} files`,
    folder: { path: 'src/area-0', files: Math.min(files, FILES_PER_AREA) },
    owned: generatedPath(0),
    edited: generatedPath(files - 1),
    firstCommand: 'true',
  };
}

/** A real repository's files, from Go's module proxy. */
export async function downloadedProject(root) {
  const { stdout } = await runProgram('go', ['mod', 'download', '-json', REAL_MODULE], { cwd: root }).catch(
    (error) => {
      throw new Error(
        `Cannot download ${REAL_MODULE}: ${error.message}. Install Go, or name a repository with --project.`,
      );
    },
  );
  await runProgram('cp', ['-R', `${JSON.parse(stdout).Dir}/.`, root]);
  // Go keeps its downloads read-only.
  await runProgram('chmod', ['-R', 'u+w', root]);
  await git(root, 'init', '--initial-branch=main');
  // The repository tracks them all, even those that its rules ignore.
  await git(root, 'add', '--all', '--force');
  return realProject(root, 'Beats');
}

/** A clone. If it has a node_modules, both we and Sandcastle are told to bring that into the sandbox. */
export async function copiedProject(root, from) {
  await git(root, 'clone', resolve(from), '.');
  const project = await realProject(root, basename(resolve(from)));
  const modules = resolve(from, 'node_modules');
  if (!existsSync(modules)) return project;
  await runProgram('cp', ['-RPp', `${modules}/.`, join(root, 'node_modules')]);
  const megabytes = Math.round(parseInt((await runProgram('du', ['-sk', `${modules}/.`])).stdout) / 1024);
  return {
    ...project,
    label: `${project.label} with ${megabytes} MB of node_modules`,
    firstCommand: 'test -d node_modules',
    ignored: ['node_modules'],
  };
}

/** Commits two files for the measures to change. */
async function realProject(root, name) {
  const paths = (await git(root, 'ls-files', '-z')).stdout.split('\0').filter(Boolean);
  const folder = folderToOwn(paths);
  const [owned, edited] = [`${folder.path}/bench-owned.txt`, 'bench-edited.txt'];
  for (const path of [owned, edited]) writeFileSync(join(root, path), `${path}\n`);
  await git(root, 'add', '--force', owned, edited);
  await commit(root);
  const label = `${name} (${paths.length.toLocaleString('en')} files)`;
  return { root, label, folder, owned, edited, firstCommand: 'true' };
}

/** The folder that is nearest in size to the generated one, of those whose names need no quoting. */
function folderToOwn(paths) {
  const sizes = new Map();
  for (const path of paths)
    for (const folder of foldersOf([path]))
      if (/^\w[\w./-]*$/.test(folder)) sizes.set(folder, (sizes.get(folder) ?? 0) + 1);
  const distance = ([, files]) => Math.abs(files - FILES_PER_AREA);
  const [nearest] = [...sizes].sort((a, b) => distance(a) - distance(b));
  if (!nearest)
    throw new Error('The project has no folder for a stream to own. Name a larger one with --project.');
  return { path: nearest[0], files: nearest[1] };
}

async function commit(root) {
  appendFileSync(join(root, '.gitignore'), '\n.sandcastle/\n');
  await git(root, 'add', '--all');
  await git(root, 'commit', '--quiet', '--message=Start');
}

function git(cwd, ...args) {
  const settings = ['user.name=bench', 'user.email=bench@example.com', 'commit.gpgSign=false', 'gc.auto=0'];
  return runProgram('git', [...settings.flatMap((setting) => ['-c', setting]), ...args], { cwd });
}
