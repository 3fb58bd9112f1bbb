import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, isAbsolute, join, resolve } from 'node:path';

export type Env = Record<string, string | undefined>;

/** For files that can be made again, so it is safe to delete. */
export function cacheDirectory(env: Env): string {
  return env.ORCHEX_CACHE_DIR
    ? resolve(env.ORCHEX_CACHE_DIR)
    : xdgDirectory(env, env.XDG_CACHE_HOME, '.cache');
}

/** For files that outlive a run and belong to no project, such as the private engine's images. */
export function stateDirectory(env: Env): string {
  return env.ORCHEX_STATE_DIR
    ? resolve(env.ORCHEX_STATE_DIR)
    : xdgDirectory(env, env.XDG_STATE_HOME, '.local/state');
}

export function homeDirectory(env: Env): string {
  return env.HOME || env.USERPROFILE || homedir();
}

function xdgDirectory(env: Env, configured: string | undefined, belowHome: string): string {
  // The XDG specification says to ignore a relative path.
  const base = configured && isAbsolute(configured) ? configured : join(homeDirectory(env), belowHome);
  return join(base, 'orchex-sandbox');
}

/** A file that ships with the package. */
export function packagePath(...segments: string[]): string {
  // This code runs from `dist/`, and in tests from `src/core/`.
  const here = import.meta.dirname;
  return join(here, basename(here) === 'core' ? '../..' : '..', ...segments);
}

export function packageVersion(): string {
  return (JSON.parse(readFileSync(packagePath('package.json'), 'utf8')) as { version: string }).version;
}
