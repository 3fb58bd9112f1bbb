// The kernel's side of the ownership rule: proving that it holds, and setting the owners that it relies on.
import { randomUUID } from 'node:crypto';
import {
  chmodSync,
  closeSync,
  constants,
  copyFileSync,
  existsSync,
  lchownSync,
  lstatSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  type Stats,
  unlinkSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { networkInterfaces } from 'node:os';
import type { InitParams } from '../protocol/calls.js';
import { AGENT_ID, CAPABILITIES, CONTAINER, SHARED_FOLDER_MODE } from '../protocol/container-layout.js';
import { codeOf } from '../protocol/error-details.js';
import { foldersOf } from '../protocol/path-pattern.js';
import { SURROUNDING_FILES, type Surroundings } from '../protocol/surroundings.js';
import { lstatIfPresent, walk } from './files.js';
import type { IsUntouched } from './overlay.js';

/** Returns what the container has beyond its role's capabilities and a loopback. */
export function proveConfinement(role: keyof typeof CAPABILITIES): string[] {
  const faults: string[] = [];
  const status = readFileSync('/proc/self/status', 'latin1');
  const capabilities = (set: string): bigint =>
    BigInt(`0x${new RegExp(`^${set}:\\s*([0-9a-f]+)$`, 'm').exec(status)?.[1] ?? 'ffff'}`);
  const hasOnly = (set: string, allowed: bigint): boolean => (capabilities(set) & ~allowed) === 0n;
  const granted = Object.values(CAPABILITIES[role]).reduce((all, bit) => all | (1n << BigInt(bit)), 0n);
  const actsAsAgent = role === 'verify' || role === 'service';
  if (!hasOnly('CapPrm', granted) || !hasOnly('CapEff', actsAsAgent ? 0n : granted))
    faults.push('the container has capabilities');
  if (/^NoNewPrivs:\s*0$/m.test(status)) faults.push('a process can gain privileges');
  const addresses = Object.values(networkInterfaces()).flat();
  if (addresses.some((address) => address?.internal === false)) faults.push('the container has a network');
  return faults;
}

/** Tries what must be impossible, and returns each protection that does not hold. */
export function proveIsolation(root: string, { role, unownedSample }: InitParams): string[] {
  const faults = proveConfinement(role);
  if (role === 'setup') return faults;

  const uid = role === 'stream' ? process.getuid!() : process.geteuid!();
  if (uid !== AGENT_ID) faults.push(`processes run as uid ${uid}`);
  const workspace = lstatSync(root);
  if (workspace.uid !== 0 || (workspace.mode & 0o7777) !== SHARED_FOLDER_MODE)
    faults.push(`${root} is not root's sticky folder`);
  const forbidden = changesTo(CONTAINER.canary);
  if (unownedSample !== undefined)
    forbidden[`write to ${unownedSample}`] = () => openToWrite(`${root}/${unownedSample}`);
  return [...faults, ...unrefused(forbidden)];
}

/** As `proveIsolation`, on one of a task's protected tests. */
export function proveProtection(file: string): string[] {
  // The attempt to replace it would leave a file in the project.
  const { replacement: _replacement, ...forbidden } = changesTo(file);
  return unrefused(forbidden);
}

function openToWrite(file: string): void {
  closeSync(openSync(file, constants.O_WRONLY));
}

function changesTo(file: string): Record<string, () => void> {
  return {
    write: () => openToWrite(file),
    chmod: () => chmodSync(file, 0o666),
    move: () => renameSync(file, `${file}.moved`),
    delete: () => unlinkSync(file),
    replacement() {
      writeFileSync(`${file}.new`, '');
      renameSync(`${file}.new`, file);
    },
  };
}

function unrefused(forbidden: Record<string, () => void>): string[] {
  return Object.entries(forbidden).flatMap(([action, attempt]) => {
    try {
      attempt();
      return `a forbidden ${action} succeeded`;
    } catch (error) {
      const code = codeOf(error);
      return code === 'EACCES' || code === 'EPERM' ? [] : `a forbidden ${action} gave ${code}, not a refusal`;
    }
  });
}

export function readSurroundings(): Surroundings {
  const texts = Object.entries(SURROUNDING_FILES)
    .filter(([, file]) => existsSync(file))
    .map(([name, file]) => [name, readFileSync(file, 'utf8')] as const);
  return { ...Object.fromEntries(texts), devices: readdirSync('/dev').join('\n') };
}

/**
 * Sets the owners for the sandboxes that start from a setup's result. The project's source gets the owners that it had.
 * All that the commands made becomes the agent's, so that builds and package managers can replace it.
 */
export function sealSetupResult(
  root: string,
  paths: { source: string[]; staysAgents: InitParams['staysAgents']; isUntouched?: IsUntouched },
): void {
  const source = new Set(paths.source);
  const sourceFolders = foldersOf(source).add('');
  const agents = { files: new Set(paths.staysAgents?.files), folders: new Set(paths.staysAgents?.folders) };
  function seal(file: string, stats: Stats, path: string): void {
    if (!(stats.isDirectory() ? sourceFolders : source).has(path)) return giveToAgent(file, stats);
    const single = stats.isFile() && stats.nlink > 1 ? breakHardLink(file, stats) : stats;
    restoreSource(file, single, agents[stats.isDirectory() ? 'folders' : 'files'].has(path) ? AGENT_ID : 0);
  }
  visitAll(root, seal, paths.isUntouched);
  for (const folder of [CONTAINER.home, CONTAINER.installed])
    visitAll(folder, giveToAgent, paths.isUntouched);
}

export function visitAll(
  root: string,
  visit: (file: string, stats: Stats, path: string) => void,
  isSkipped?: IsUntouched,
): void {
  const enter = (path: string): boolean => {
    const file = path ? `${root}/${path}` : root;
    const stats = lstatIfPresent(file);
    if (!stats || isSkipped?.(stats)) return false;
    visit(file, stats, path);
    return stats.isDirectory();
  };
  if (enter('')) walk(root, enter);
}

// Only what differs is set, because any change copies a file out of its lower layer.

function giveToAgent(file: string, stats: Stats): void {
  if (stats.uid !== AGENT_ID) lchownSync(file, AGENT_ID, AGENT_ID);
}

function restoreSource(file: string, stats: Stats, uid: number): void {
  if (stats.uid !== uid || stats.gid !== AGENT_ID) lchownSync(file, uid, AGENT_ID);
  const folderMode = uid === 0 ? SHARED_FOLDER_MODE : 0o775;
  const mode = stats.isDirectory() ? folderMode : stats.mode & 0o100 ? 0o755 : 0o644;
  if (!stats.isSymbolicLink() && (stats.mode & 0o7777) !== mode) chmodSync(file, mode);
}

/** A hard link to a source file, as pnpm makes, would give the agent a way to write to it. */
export function breakHardLink(file: string, { atime, mtime }: Stats): Stats {
  const copy = `${file.slice(0, file.lastIndexOf('/'))}/${randomUUID()}`;
  copyFileSync(file, copy);
  utimesSync(copy, atime, mtime);
  renameSync(copy, file);
  return lstatIfPresent(file)!;
}
