import { delimiter, isAbsolute } from 'node:path';
import { programIn } from '../../protocol/program-in.js';
import type { Env } from './engine.js';

const SYSTEM_DIRECTORIES = ['/usr/local/sbin', '/usr/local/bin', '/usr/sbin', '/usr/bin', '/sbin', '/bin'];
const NETWORK_SETTING = /^((https?|no)_proxy|SSL_CERT_(FILE|DIR))$/i;

/** Looks on `PATH` and in the system's directories. Relative entries are skipped: they could point into a project. */
export function findProgram(name: string, env: Env): string | undefined {
  return programIn(searchPath(env), name);
}

/** All that a system program gets of our environment: how to find programs and reach the network, and no keys. */
export function systemProgramEnv(env: Env): Env {
  const network = Object.entries(env).filter(([name]) => NETWORK_SETTING.test(name));
  return { ...Object.fromEntries(network), PATH: searchPath(env).join(delimiter) };
}

function searchPath(env: Env): string[] {
  const configured = (env.PATH ?? '').split(delimiter);
  // npm puts a project's own programs on PATH.
  const trusted = configured.filter(
    (directory) => isAbsolute(directory) && !directory.includes('node_modules'),
  );
  return [...new Set([...trusted, ...SYSTEM_DIRECTORIES])];
}
