// Runs git on the host, in a way that keeps an untrusted repository from running programs.
import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { existsSync, readdirSync, realpathSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, delimiter, dirname, isAbsolute, join, relative, resolve } from 'node:path';
import { pipeline, Readable } from 'node:stream';
import { EnvironmentError } from '../core/errors.js';
import { printableLine } from '../core/text.js';
import { hasCode } from './disk.js';

/** With these settings, our git commands run no program that a repository names, whoever owns it. */
const SETTINGS = [
  'core.fsmonitor=',
  'core.hooksPath=/dev/null',
  'core.untrackedCache=false',
  'safe.directory=*',
];

/** These locate the user's own ignore rules. Every other `GIT_` variable could redirect git. */
const KEPT_VARIABLES = new Set(['GIT_CONFIG_GLOBAL', 'GIT_CONFIG_SYSTEM', 'GIT_CONFIG_NOSYSTEM']);

const INCLUDE_KEY = /^include(if\..*)?\.path$/;
const COMMAND_KEY =
  /^(core\.(fsmonitor|pager|editor|sshcommand|askpass|gitproxy)|pager\..*|diff\.external|interactive\.difffilter|.*\.(clean|smudge|process|textconv|command|cmd|driver|helper|program|editor))$/;

type GitInput = string | Buffer | AsyncIterable<string | Buffer>;

/**
 * Runs a git command that leaves the work tree and the index alone, in a folder of the project.
 * Returns `undefined` where there is no git, or no repository with a work tree.
 */
export function hostGit(
  root: string,
  folder: string,
  args: string[],
  input: GitInput = '',
): Promise<Buffer | undefined> {
  const directory = `${root}/${folder}`;
  return new Promise((resolve, reject) => {
    const git = startHostGit(root, folder, args, input);
    const output: Buffer[] = [];
    let stderr = '';
    git.on('error', (error) => (hasCode(error, 'ENOENT') ? resolve(undefined) : reject(error)));
    git.stdout.on('data', (chunk: Buffer) => output.push(chunk));
    git.stderr.on('data', (chunk: Buffer) => (stderr = (stderr + chunk.toString()).slice(-1000)));

    git.on('close', (code) => {
      if (code === 0 || (code === 1 && args[0] === 'check-ignore')) resolve(Buffer.concat(output));
      else if (
        /not a git repository|invalid gitfile|must be run in a work tree|no developer tools/i.test(stderr)
      )
        resolve(undefined);
      else
        reject(
          new EnvironmentError(
            `git cannot tell which files in ${printableLine(directory)} are ignored: ` +
              `${printableLine(stderr.trim())}. Make \`git status\` work there, then run again.`,
          ),
        );
    });
  });
}

/** Like `hostGit`, for a caller that reads the output as it comes. */
export function startHostGit(
  root: string,
  folder: string,
  args: string[],
  input: GitInput,
): ChildProcessWithoutNullStreams {
  const settings = SETTINGS.flatMap((setting) => ['-c', setting]);
  const git = spawn('git', ['-C', `${root}/${folder}`, ...settings, ...args], { env: environmentFor(root) });
  // Git may exit without reading; its exit code tells why.
  pipeline(Readable.from(input), git.stdin, () => {});
  return git;
}

function environmentFor(root: string): NodeJS.ProcessEnv {
  const kept = Object.entries(process.env).filter(
    ([name]) => !name.startsWith('GIT_') || KEPT_VARIABLES.has(name),
  );
  // npm puts the project's node_modules/.bin on the PATH, where a stream could have left a `git`.
  const folders = (process.env.PATH ?? '/usr/bin:/bin')
    .split(delimiter)
    .filter((folder) => isAbsolute(folder) && !`${folder}/`.startsWith(`${root}/`));
  return {
    ...Object.fromEntries(kept),
    PATH: folders.join(delimiter) || '/dev/null',
    LC_ALL: 'C',
    GIT_OPTIONAL_LOCKS: '0',
    // A partial clone would otherwise start ssh or a remote helper to fetch what it lacks.
    GIT_ALLOW_PROTOCOL: '',
    GIT_NO_LAZY_FETCH: '1',
  };
}

/** The project's paths that the settings of the repository in `folder` make git run, or read as more settings. */
export async function pathsRunByGit(root: string, folder: string): Promise<string[]> {
  const [places, settings] = await Promise.all([
    hostGit(root, folder, ['rev-parse', '--show-toplevel', '--git-common-dir']),
    hostGit(root, folder, ['config', '--list', '--show-origin', '-z']),
  ]);
  if (!places || !settings) return [];
  const [top = root, gitFolder = '.git'] = places.toString().split('\n');
  const at = (base: string, path: string): string => resolve(base, path.replace(/^~(?=\/)/, homedir()));
  const hookFolders = [resolve(root, folder, gitFolder, 'hooks')];
  const paths: string[] = [];
  const records = settings.toString().matchAll(/([^\0]*)\0([^\0\n]*)\n?([^\0]*)\0/g);
  for (const [, origin = '', key = '', value = ''] of records) {
    if (!origin.startsWith('file:')) continue;
    const file = at(top, origin.slice('file:'.length));
    paths.push(file);
    if (INCLUDE_KEY.test(key)) paths.push(at(dirname(file), value));
    else if (key === 'core.hookspath') hookFolders.push(at(top, value));
    else if (COMMAND_KEY.test(key))
      for (const word of [value, ...value.split(/[\s"'!;&|<>=()]+/)]) {
        const path = at(top, word.replace(/^\$\w+\//, ''));
        if (isFolder(path)) continue;
        // A word with no dot or slash that names no existing file is most likely a subcommand.
        if (/[./]/.test(word) || existsSync(path)) paths.push(path);
      }
  }
  // A hook is often a link to a script in the project.
  for (const hooks of hookFolders)
    paths.push(hooks, ...(isFolder(hooks) ? readdirSync(hooks).map((name) => join(hooks, name)) : []));
  const inProject = paths.flatMap((path) => [path, followLinks(path)]).map((path) => relative(root, path));
  return [...new Set(inProject)].filter((path) => !/^(\.\.|\.git)(\/|$)|^$/.test(path));
}

function isFolder(path: string): boolean {
  return existsSync(`${path}/.`);
}

/** Works for a path whose end does not exist yet. */
function followLinks(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(followLinks(dirname(path)), basename(path));
}
