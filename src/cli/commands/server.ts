/** `serve` and `keys`, and what they share with `worker`. */
import { mkdirSync, realpathSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { type Logger, pino } from 'pino';
import { loadEnvironment } from '../../broker/dotenv.js';
import { stateDirectory } from '../../core/directories.js';
import { EXIT } from '../../core/errors.js';
import { withMachineLock } from '../../core/locks.js';
import { Keys } from '../../server/keys.js';
import { loadPolicy } from '../../server/policy.js';
import type { CommonFlags } from '../flags.js';
import { printReady, printResult } from '../terminal.js';

export interface DataFlags extends CommonFlags {
  data?: string;
}

interface ServeFlags extends DataFlags {
  port: number;
  host: string;
  policy?: string;
  redis?: string;
  concurrency: number;
}

export async function serveCommand(flags: ServeFlags): Promise<number> {
  const log = pino(process.stderr);
  const policy = await loadPolicy(flags.policy);
  const env = await loadEnvironment(flags.root, process.env, policy.passEnv);
  // The HTTP server and the code of a run are loaded only here, since `keys` needs neither.
  const { startServer } = await import('../../server/server.js');
  const folder = dataDirectory(flags, 'server');
  await using server = await startServer({ ...flags, policy, env, log, dataDirectory: folder });
  const stopping = untilStopped(log);
  printReady(flags.json, { url: server.url }, `Listening on ${server.url}`);
  await stopping;
  return EXIT.complete;
}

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
  const lines = list.map(({ name, createdAt }) => `${name}\t${createdAt}`);
  printResult(json, { keys: list }, lines);
}

async function withKeys(flags: DataFlags, use: (keys: Keys) => void): Promise<number> {
  const folder = dataDirectory(flags, 'server');
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  // Without the lock, one command's write could bring back the key that another has just revoked.
  await withMachineLock(`keys ${realpathSync(folder)}`, {}, async () => use(new Keys(folder)));
  return EXIT.complete;
}

export function dataDirectory({ data }: DataFlags, role: 'server' | 'worker'): string {
  return data ? resolve(data) : join(stateDirectory(process.env), role);
}

/** Resolves on the first signal, so that the caller drains. A second exits at once, and its jobs are run again later. */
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
