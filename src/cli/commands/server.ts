import { mkdirSync, realpathSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { Logger } from 'pino';
import { stateDirectory } from '../../core/directories.js';
import { EXIT } from '../../core/errors.js';
import { withMachineLock } from '../../core/locks.js';
import { Keys } from '../../server/keys.js';
import type { CommonFlags } from '../flags.js';
import { printResult } from '../terminal.js';

export function createKeyCommand(name: string, flags: DataFlags): Promise<number> {
  return withKeys(flags, (keys) => {
    const key = keys.create(name);
    printResult(flags.json, { name, key }, [key]);
  });
}

export function revokeKeyCommand(name: string, flags: DataFlags): Promise<number> {
  return withKeys(flags, (keys) => {
    keys.revoke(name);
    printKeys(keys, flags);
  });
}

export function listKeysCommand(flags: DataFlags): Promise<number> {
  return withKeys(flags, (keys) => printKeys(keys, flags));
}

function printKeys(keys: Keys, { json }: DataFlags): void {
  const list = keys.all().map(({ name, createdAt }) => ({ name, createdAt }));
  printResult(
    json,
    { keys: list },
    list.map(({ name, createdAt }) => `${name}\t${createdAt}`),
  );
}

async function withKeys(flags: DataFlags, use: (keys: Keys) => void): Promise<number> {
  const folder = dataDirectory(flags, 'server');
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  // Without the lock, one command's write could bring back the key that another has just revoked.
  await withMachineLock(`keys ${realpathSync(folder)}`, {}, async () => use(new Keys(folder)));
  return EXIT.complete;
}

export interface DataFlags extends CommonFlags {
  data?: string;
}

export function dataDirectory({ data }: DataFlags, role: 'server' | 'worker'): string {
  return data ? resolve(data) : join(stateDirectory(process.env), role);
}

/** The first signal drains. A second exits at once, and the jobs that were running are taken up again. */
export function untilStopped(log: Logger): Promise<void> {
  let isDraining = false;
  return new Promise((resolve) => {
    for (const name of ['SIGTERM', 'SIGINT']) {
      process.on(name, () => {
        if (isDraining) process.exit(EXIT.interrupted);
        isDraining = true;
        log.info('draining');
        resolve();
      });
    }
  });
}
