import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf } from '../protocol/error-details.js';
import { shortDigest } from './files.js';

type Release = () => Promise<void>;

const BSD_O_EXLOCK = 0x20;
const HELD_CODES = ['EADDRINUSE', 'EAGAIN'];

/**
 * Runs `work` while no other process of this user holds the lock `name`.
 * The kernel holds the lock, so a killed owner releases it and there is nothing stale to detect.
 */
export async function withMachineLock<T>(
  name: string,
  options: { onWait?(): void; signal?: AbortSignal },
  work: () => Promise<T>,
): Promise<T> {
  let release = await tryMachineLock(name);
  if (!release) options.onWait?.();
  while (!release) {
    await sleep(100);
    options.signal?.throwIfAborted();
    release = await tryMachineLock(name);
  }
  try {
    return await work();
  } finally {
    await release();
  }
}

/** Returns `undefined` if the lock is taken. */
export async function tryMachineLock(name: string): Promise<Release | undefined> {
  const key = `orchex-sandbox-${shortDigest(name, process.getuid?.() ?? '')}`;
  try {
    if (process.platform === 'linux') return await holdAddress(`\0${key}`);
    if (process.platform === 'win32') return await holdAddress(`\\\\.\\pipe\\${key}`);
    const flags = constants.O_CREAT | constants.O_RDWR | constants.O_NONBLOCK | BSD_O_EXLOCK;
    const file = await open(join(tmpdir(), `${key}.lock`), flags, 0o600);
    return () => file.close();
  } catch (error) {
    if (HELD_CODES.includes(codeOf(error) ?? '')) return undefined;
    throw error;
  }
}

function holdAddress(path: string): Promise<Release> {
  return new Promise((resolve, reject) => {
    const server = createServer((socket) => socket.destroy()).once('error', reject);
    server.listen({ path, exclusive: true }, () =>
      resolve(() => new Promise((done) => server.close(() => done()))),
    );
  });
}
