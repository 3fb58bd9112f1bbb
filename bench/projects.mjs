import { randomBytes } from 'node:crypto';
import { appendFileSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { runProgram } from './run-program.mjs';

const FILE_BYTES = 4096;
const FILES_PER_FOLDER = 40;

export function generatedPath(index) {
  return `src/part-${Math.floor(index / FILES_PER_FOLDER)}/file-${index}.txt`;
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
  const label = `${files.toLocaleString('en')} files`;
  return { root, label, owned: generatedPath(0), edited: generatedPath(files - 1), firstCommand: 'true' };
}

/** A clone with its node_modules, which both we and Sandcastle are told to bring into the sandbox. */
export async function copiedProject(root, from) {
  const modules = resolve(from, 'node_modules');
  if (!existsSync(modules)) throw new Error(`${modules} is missing. Install the project's packages first.`);
  await git(root, 'clone', resolve(from), '.');
  const [owned, edited] = ['bench-owned.txt', 'bench-edited.txt'];
  for (const path of [owned, edited]) writeFileSync(join(root, path), `${path}\n`);
  await commit(root);
  await runProgram('cp', ['-RPp', `${modules}/.`, join(root, 'node_modules')]);
  const { name = 'a project' } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  const megabytes = Math.round(parseInt((await runProgram('du', ['-sk', `${modules}/.`])).stdout) / 1024);
  return {
    root,
    label: `${name} with ${megabytes} MB of node_modules`,
    owned,
    edited,
    firstCommand: 'test -d node_modules',
    ignored: ['node_modules'],
  };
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
