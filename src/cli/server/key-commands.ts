import { mkdirSync, realpathSync } from 'node:fs';
import { EXIT } from '../../errors.js';
import { withMachineLock } from '../../sandbox/engine/machine-lock.js';
import { Keys } from '../../server/keys.js';
import { printResult } from '../output.js';
import { dataDirectory, type DataFlags } from './data-directory.js';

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
