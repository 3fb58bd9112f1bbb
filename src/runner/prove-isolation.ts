import {
  chmodSync,
  closeSync,
  constants,
  lstatSync,
  openSync,
  readFileSync,
  renameSync,
  unlinkSync,
} from 'node:fs';
import { networkInterfaces } from 'node:os';
import { AGENT_ID, CAPABILITIES, CONTAINER, SHARED_FOLDER_MODE } from '../protocol/container-layout.js';
import { codeOf } from '../protocol/error-details.js';
import type { InitParams } from '../protocol/runner-calls.js';

/** Tries what must be impossible, and returns each protection that does not hold. */
export function proveIsolation(root: string, { role, unownedSample }: InitParams): string[] {
  const faults: string[] = [];
  const status = readFileSync('/proc/self/status', 'latin1');
  const hasOnly = (set: string, allowed: bigint): boolean =>
    (BigInt(`0x${new RegExp(`^${set}:\\s*([0-9a-f]+)$`, 'm').exec(status)?.[1] ?? 'ffff'}`) & ~allowed) ===
    0n;
  const granted = Object.values(CAPABILITIES[role]).reduce((all, bit) => all | (1n << BigInt(bit)), 0n);
  if (!hasOnly('CapPrm', granted) || !hasOnly('CapEff', role === 'setup' ? granted : 0n))
    faults.push('the container has capabilities');
  if (/^NoNewPrivs:\s*0$/m.test(status)) faults.push('a process can gain privileges');
  if (
    Object.values(networkInterfaces())
      .flat()
      .some((address) => address?.internal === false)
  )
    faults.push('the container has a network');
  if (role === 'setup') return faults;

  const uid = role === 'verify' ? process.geteuid!() : process.getuid!();
  if (uid !== AGENT_ID) faults.push(`processes run as uid ${uid}`);
  const workspace = lstatSync(root);
  if (workspace.uid !== 0 || (workspace.mode & 0o7777) !== SHARED_FOLDER_MODE)
    faults.push(`${root} is not root's sticky folder`);
  const openToWrite = (file: string): void => closeSync(openSync(file, constants.O_WRONLY));
  const forbidden: Record<string, () => void> = {
    write: () => openToWrite(CONTAINER.canary),
    chmod: () => chmodSync(CONTAINER.canary, 0o666),
    move: () => renameSync(CONTAINER.canary, `${CONTAINER.canary}.moved`),
    delete: () => unlinkSync(CONTAINER.canary),
  };
  if (unownedSample !== undefined)
    forbidden[`write to ${unownedSample}`] = () => openToWrite(`${root}/${unownedSample}`);
  for (const [action, attempt] of Object.entries(forbidden)) {
    try {
      attempt();
      faults.push(`a forbidden ${action} succeeded`);
    } catch (error) {
      const code = codeOf(error);
      if (code !== 'EACCES' && code !== 'EPERM')
        faults.push(`a forbidden ${action} gave ${code}, not a refusal`);
    }
  }
  return faults;
}
