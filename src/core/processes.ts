import { spawn } from 'node:child_process';
import { readFileSync, readlinkSync } from 'node:fs';
import type { Socket } from 'node:net';
import { hostname } from 'node:os';
import { delimiter, isAbsolute } from 'node:path';
import { findExecutable } from '../protocol/command.js';
import { codeOf } from '../protocol/error-details.js';

import { type Env, packagePath } from './directories.js';

const SYSTEM_DIRECTORIES = ['/usr/local/sbin', '/usr/local/bin', '/usr/sbin', '/usr/bin', '/sbin', '/bin'];
const NETWORK_SETTING = /^((https?|no)_proxy|SSL_CERT_(FILE|DIR))$/i;

/** Names a process so that another can tell later whether it still runs, even after its pid was reused. */
export function processIdentity(): string {
  return [pidNamespace(), process.pid, startTime(process.pid)].join('|');
}

/** False for a process on another machine: nothing is known about it. */
export function hasEnded(identity: string): boolean {
  const [namespace, pidText, started] = identity.split('|');
  const pid = Number(pidText);
  if (!Number.isInteger(pid) || pid <= 0 || namespace !== pidNamespace()) return false;
  try {
    process.kill(pid, 0);
  } catch (error) {
    if (codeOf(error) === 'ESRCH') return true;
  }
  const now = startTime(pid);
  return now !== '' && now !== started;
}

export function describeProcess(identity: string): string {
  const [namespace = '', pid] = identity.split('|');
  return `process ${pid} on ${namespace.split('/')[0]}`;
}

function pidNamespace(): string {
  return `${hostname()}/${orEmpty(() => readlinkSync('/proc/self/ns/pid'))}`;
}

function startTime(pid: number): string {
  return orEmpty(() => {
    const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
    const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    return fields[0] === 'Z' ? 'ended' : fields[19]!;
  });
}

/** For reading /proc, which only Linux has, and where a process can vanish at any time. */
export function orEmpty(read: () => string): string {
  try {
    return read();
  } catch {
    return '';
  }
}

/**
 * Runs one of our programs if this process dies before the result is disposed, even by SIGKILL. A small shell waits on
 * a pipe, and starts the program if the pipe closes with nothing written to it.
 */
export function runIfKilled(program: string, argument: string, env: Record<string, string> = {}): Disposable {
  const script = 'read word || exec "$0" "$@"';
  const shell = spawn('/bin/sh', ['-c', script, process.execPath, packagePath('dist', program), argument], {
    env,
    cwd: '/',
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  // If there is no shell, the next run cleans up instead.
  shell.on('error', () => {}).unref();
  (shell.stdin as Socket).on('error', () => {}).unref();
  return { [Symbol.dispose]: () => shell.stdin.end('done\n') };
}

/** Looks on `PATH` and in the system's directories. Relative entries are skipped: they could point into a project. */
export function findProgram(name: string, env: Env): string | undefined {
  return findExecutable(searchPath(env), name);
}

/** The environment for a system program: the search path and the network settings, and no keys. */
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
